"""The README's and the manual's examples run as typed, and the reference pages stay true."""

import re
import runpy
import shlex
from dataclasses import fields

import pytest
from support import FIXTURES, ROOT, command

from dr_engine.options import ANALYSES
from dr_engine.sql.option_fields import flag_name

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(language):
    return [block for page in PAGES for block in re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)]


DEMO = (ROOT / "Makefile").read_text().replace("\t$(BIN)/", "")
COMMANDS = [
    line
    for block in (*blocks("sh"), DEMO)
    for line in block.replace("\\\n", "").splitlines()
    if line.startswith("dr-engine ")
]


@pytest.fixture
def clone(tmp_path, monkeypatch):
    (tmp_path / "fixtures").symlink_to(FIXTURES)
    (tmp_path / "out").mkdir()
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize("line", COMMANDS, ids=lambda line: line.split()[1])
def test_commands(clone, line):
    words = shlex.split(line)[1:]
    run = command(*words)
    assert run.returncode == 0 and "95% interval" in run.stdout, run.stderr
    assert all((clone / words[i + 1]).stat().st_size for i, word in enumerate(words) if word in ("--plot", "--report"))


@pytest.mark.parametrize("code", blocks("python"), ids=lambda _: "example")
def test_python(clone, code, capsys):
    (clone / "example.py").write_text(code)
    runpy.run_path("example.py")
    assert "95% interval" in capsys.readouterr().out


def test_the_options_page_lists_exactly_the_options():
    listed = re.findall(r"^\| `(--[\w-]+)[^`]*` \| (.*) \|$", (ROOT / "docs" / "options.md").read_text(), re.MULTILINE)
    declared = {
        (flag_name(each.name), each.metadata["about"]) for options in ANALYSES.values() for each in fields(options)
    }
    assert all(any(flag == name and text.startswith(about) for name, text in listed) for flag, about in declared)
    assert {flag for flag, _ in listed} == {flag for flag, _ in declared}


def test_links_lead_somewhere():
    links = [page.parent / link for page in PAGES for link in re.findall(r"\]\(([^)#]+)", page.read_text())]
    assert links and [link for link in links if not link.exists()] == []
