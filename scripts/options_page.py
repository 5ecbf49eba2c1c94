"""The manual's page of options."""

import re
from dataclasses import Field
from pathlib import Path
from typing import Any

from dr_engine.analyses.catalogue import ANALYSES
from dr_engine.cohorts.options import CohortOptions, RunOptions
from dr_engine.conventions.option_fields import GROUPS, Options, flag_name

FILE = Path(__file__).parent.parent / "docs" / "reference" / "options.md"
_HEAD = """\
<!-- Written by `make generate`, from the declared options. Change those, not this. -->

# Options

An option has one name, which is spelled in three ways. Errors and warnings spell it as you did.

| Where | One value | Several values | A switch |
| --- | --- | --- | --- |
| the command | `--truncate-weights 20` | `--at 12,24` | `--adapt` |
| [Python](python.md) | `truncate_weights=20` | `at=[12, 24]` | `adapt=True` |
| an [analysis file](analysis-files.md) | `truncate_weights = 20` | `at = [12, 24]` | `adapt = true` |

A flag that can be repeated is a list in Python and in a file. Each analysis has the options under its own name
below, and those of [every analysis](#every-analysis). `dr-engine COMMAND --help` lists the same, usual ones first.
"""


def _row(declared: Field[Any], kind: type[Options]) -> str:
    about = re.sub(r"--[\w-]+|[<>][\d.]*\d", r"`\g<0>`", kind.flag_help(declared))
    typed = f"{flag_name(declared.name)} {declared.metadata['metavar']}".strip().replace("|", r"\|")
    return f"| `{typed}` | {about} |"


def _rows(kind: type[Options]) -> dict[str, str]:
    """Each option's row, and its group."""
    return {_row(each, kind): each.metadata["group"] for each in kind.listed()}


def _table(heading: str, rows: list[str]) -> str:
    return "\n".join([heading, "", "| Option | Meaning |", "| --- | --- |", *rows, ""])


def text() -> str:
    own = {name: _rows(analysis.options) for name, analysis in ANALYSES.items()}
    shared = {row: group for row, group in own["curve"].items() if all(row in rows for rows in own.values())}
    parts = [_table(f"## {name}", [row for row in rows if row not in shared]) for name, rows in own.items()]
    parts.append("## Every analysis\n")
    for group in (group for group in GROUPS if group in shared.values()):
        parts.append(_table(f"### {group}", [row for row in shared if shared[row] == group]))
    parts += [_table("## run", list(_rows(RunOptions))), _table("## cohort", list(_rows(CohortOptions)))]
    return "\n".join([_HEAD, *parts])
