"""--describe-tables: a study file to start from, with what the tables' columns seem to be."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from dr_engine.cohorts.options import FileOptions
from dr_engine.conventions.credentials import is_url
from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.disclosure import count_text
from dr_engine.conventions.errors import DataError, OptionError, listing, printable
from dr_engine.conventions.journal import Journal
from dr_engine.run_analysis import disclosure_control, machine_faults
from dr_engine.sql.execution.connect import connect
from dr_engine.sql.registry.table_profiles import Profile, profile_of
from dr_engine.sql.sources.opening import open_source
from dr_engine.sql.sources.source import folded

_RESERVED = ("people", "observed", "omop", "schema")
_OF_OMOP = """\
[tables]
omop = {data}

# Name the records that you need by their concepts, which take in their descendants. The tables are drugs, conditions,
# procedures and measurements.
[records]
# death = {{ table = "people", date = "died" }}
# drug_a = {{ table = "drugs", concepts = [...], supply = 30 }}
"""
_THE_REST = """
# The treatment's levels are records of fills. `gap` is the days that it lasts once a supply has run out.
# [treatment]
# name = "drug"
# levels = ["drug_a", "drug_b"]
# gap = 30

# As it stands, everyone enters when first observed. For new users, write enter = "treatment" and observed_before = 365.
[cohort]
enter = "observation"
from = {first}
close = {last}
exits = {exits}

[cohort.require]
# "No earlier outcome" = "!any(outcome)"

[baseline]
{age}

[varying]
# recent = "any(outcome, 180)"

# [[analysis]]
# command = "cox"
# model = "age + drug_at_entry"
"""


@dataclass(frozen=True)
class _Table:
    data: str
    profile: Profile

    @property
    def name(self) -> str:
        name = re.sub(r"[^A-Za-z0-9]+", "_", Path(self.data).name.partition(".")[0]).strip("_").lower() or "table"
        return f"{name}_table" if name in _RESERVED or name[0].isdigit() else name


def outline(files: Sequence[str], options: FileOptions) -> str:
    if any(map(is_url, files)):
        raise OptionError("--describe-tables takes files and folders. For a database, export a few rows of each table.")
    lines = ["# A study file to start from. Each column's part is a guess: check it.", "version = 1", ""]
    if len(files) == 1 and Path(files[0]).is_dir() and _is_omop(Path(files[0])):
        rest = _THE_REST.format(first="2000-01-01", last="2030-12-31", exits="[]", age='age = "years_since(born)"')
        return "\n".join([*lines, _OF_OMOP.format(data=_quoted(files[0])) + rest])
    with disclosure_control(options.min_cell), machine_faults(), connect(None, options.machine, Journal()) as executor:
        sources = [open_source(executor, file, DataOptions(), "id", writable=False) for file in files]
        shared = set.intersection(*({folded(column) for column in source.columns} for source in sources))
        tables = [
            _Table(file, profile_of(executor, source, shared)) for file, source in zip(files, sources, strict=True)
        ]
        return "\n".join([*lines, *_sections(tables, hide_dates=bool(options.min_cell))])


def _is_omop(folder: Path) -> bool:
    return {"person", "observation_period"} <= {each.name.partition(".")[0].casefold() for each in folder.iterdir()}


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def _inline(**keys: str | Sequence[str] | None) -> str:
    values = {
        key: _quoted(each) if isinstance(each, str) else f"[{', '.join(map(_quoted, each))}]"
        for key, each in keys.items()
        if each
    }
    return "{ " + ", ".join(f"{key} = {value}" for key, value in values.items()) + " }"


def _sections(tables: Sequence[_Table], *, hide_dates: bool) -> list[str]:
    candidates = [each for each in tables if each.profile.rows == each.profile.people]
    if not candidates:
        raise DataError("No table has one row for each person, as `people` must. Add one, if only of their ids.")
    people = max(candidates, key=lambda each: (each.profile.people, not each.profile.is_of_periods))
    observed = next((each for each in tables if each is not people and each.profile.is_of_periods), None)
    lines, records, taken = ["[tables]"], ["[records]"], set[str]()
    for table in sorted(tables, key=lambda each: (each is not people, each is not observed)):
        profile = table.profile
        name = "people" if table is people else "observed" if table is observed else table.name
        name = f"{name}_{len(taken)}" if name in taken else name
        taken.add(name)
        keys: dict[str, str | Sequence[str] | None] = {"data": table.data, "id": profile.id}
        if table is observed:
            keys |= {"date": profile.dates[0], "until": profile.dates[1]}
        elif table is not people:
            code = profile.codes[0] if len(profile.codes) == 1 else profile.codes
            keys |= {
                "date": next(iter(profile.dates), None),
                "code": code,
                "days": profile.days,
                "value": profile.value,
            }
        lines.append(
            printable(
                f"# {count_text(profile.rows)} rows, of {count_text(profile.people)} people. Its columns: "
                f"{listing(profile.columns, 30)}."
            )
        )
        if profile.date_order:
            lines.append('# Its dates do not show whether the day comes first. If the month does, write "mdy".')
        is_usable = table is people or profile.dates
        lines.append(
            f"{'' if is_usable else '# It has no dates: '}{name} = {_inline(**keys, date_order=profile.date_order)}"
        )
        if table not in (people, observed) and profile.commonest and profile.dates:
            counts = listing(f"{code} ({count_text(rows)})" for code, rows in profile.commonest.items())
            records.append(printable(f"# The commonest codes in {name}: {counts}. A final * makes a prefix."))
            records.append(f"# {name}_example = {_inline(table=name, codes=list(profile.commonest)[:1])}")
    born, died = (people.profile.date_named(words) for words in ("born|birth|dob", "died|death|dod"))
    records += [f"death = {_inline(table='people', date=died)}"] if died else []
    ends = [day for table in tables if table is not people for day in table.profile.span] or [
        "2000-01-01",
        "2030-12-31",
    ]
    first, last = (f"{min(ends)[:4]}-01-01", f"{max(ends)[:4]}-12-31") if hide_dates else (min(ends), max(ends))
    age = f"age = {_quoted(f'years_since(`{born}`)')}" if born else '# age = "years_since(born)"'
    return [
        *lines,
        "",
        *records,
        _THE_REST.format(first=first, last=last, exits='["death"]' if died else "[]", age=age),
    ]
