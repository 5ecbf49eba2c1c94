"""Analysis files: their paths, secrets and mistakes."""

import json

import pytest
from support import cells

import dr_engine
from dr_engine import OptionError
from dr_engine.analysis_file import read_analysis_file


def job(folder, text):
    (folder / "job.toml").write_text(text)
    return folder / "job.toml"


def test_a_version_1_file_runs_with_paths_relative_to_it(tmp_path, lung):
    lung.to_csv(tmp_path / "lung.csv")
    file = job(
        tmp_path,
        'version = 1\n[defaults]\ndata = "lung.csv"\ncause = 2\ncensored = [1]\ngroup = "sex"\n'
        '[[analysis]]\ncommand = "curve"\nat = [365]\noutput = "curve.json"\n'
        '[[analysis]]\nname = "adjusted"\ncommand = "cox"\nmodel = "age + sex"\nmemory-limit = "1GB"\n',
    )
    results = dr_engine.run(file)
    assert (
        list(results) == ["curve", "adjusted"]
        and json.loads((tmp_path / "curve.json").read_text())["analysis"] == "curve"
    )
    assert cells(results["adjusted"], "coefficient", term="age") == pytest.approx(0.01704533185)  # R's coxph


CURVE = '[[analysis]]\ncommand = "curve"\ndata = "a.csv"\n'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CURVE, "reads version = 1"),
        ("version = 2\n" + CURVE, "Upgrade"),
        ("version = 1\n", "lists no analysis"),
        ("version = 1\nanalyses = 1\n", "unknown key 'analyses'"),
        ("version = 1\n" + CURVE + CURVE + "gruop = 'a'", "analysis 2: Unknown option 'gruop'. Did you mean 'group'"),
        ("version = 1\n[defaults]\nmodel = 'x'\n" + CURVE, "no analysis takes the default 'model'"),
        ("version = 1\n" + CURVE.replace("a.csv", "${NOT_SET_ANYWHERE}"), "NOT_SET_ANYWHERE is not set"),
        ("version = 1\n" + (CURVE + "output = 'o.csv'\n") * 2, "two analyses write"),
        ("version = 1\n" + CURVE + "output = 'job.toml'", "is an input"),
        ("version = ", "not valid UTF-8 TOML"),
    ],
)
def test_faulty_analysis_files(tmp_path, text, message):
    with pytest.raises(OptionError, match=message):
        dr_engine.run(job(tmp_path, text))


def test_a_secret_from_the_environment_is_escaped(tmp_path, monkeypatch):
    monkeypatch.setenv("SECRET", "p@ss/word")
    file = job(tmp_path, "version = 1\n" + CURVE.replace("a.csv", "postgresql://me:${SECRET}@localhost/db"))
    assert read_analysis_file(file).jobs[0].data == "postgresql://me:p%40ss%2Fword@localhost/db"


@pytest.mark.parametrize("path", [r"C:\Users\data.csv", r"C:\temp\new.csv"])
def test_a_path_with_backslashes_gets_a_hint_that_works(tmp_path, lung, path):
    job = 'version = 1\n[[analysis]]\ncommand = "curve"\ncause = 2\ncensored = 1\ndata = '
    lung.to_csv(tmp_path / path)  # here, a file with an odd name
    (tmp_path / "a.toml").write_text(f'{job}"{path}"')
    with pytest.raises(OptionError, match="in single quotes"):
        dr_engine.run(tmp_path / "a.toml")
    (tmp_path / "a.toml").write_text(f"{job}'{path}'")
    assert list(dr_engine.run(tmp_path / "a.toml")) == ["curve"]
