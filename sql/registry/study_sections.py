"""From a study file's sections to a `Study`. All that can be checked without the data is checked here."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from dr_engine.conventions import limits
from dr_engine.conventions.credentials import is_url, redacted
from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.errors import OptionError
from dr_engine.conventions.option_fields import flag, number, several, text, whole
from dr_engine.sql.cohort.selection import Selection
from dr_engine.sql.registry import omop
from dr_engine.sql.registry.code_lists import tidied
from dr_engine.sql.registry.definition import (
    BY_OBSERVATION,
    BY_TREATMENT,
    FOR_EVER,
    OBSERVED,
    PEOPLE,
    UNTREATED,
    Columns,
    Commonest,
    EntryDefinition,
    RecordDefinition,
    Study,
    TableDefinition,
    TreatmentDefinition,
)
from dr_engine.sql.registry.section import READING_KEYS, Section, day, one_of, within
from dr_engine.sql.registry.variables import read_variables

SECTIONS = ("tables", "records", "treatment", "baseline", "varying", "cohort")
STEPS = ("people", "entry", "observed", "alive", "washout", "one treatment")
_COLUMNS = ("date", "code", "days", "value")
_RECORD_KEYS = (
    "table",
    *_COLUMNS,
    "codes",
    "except",
    "codes_file",
    "codes_column",
    "concepts",
    "where",
    "supply",
    "ends_follow_up",
)
_ENTRY_KEYS = ("enter", "delay", "from", "to", "close", "observed_before", "washout", "exits", "require")
_DAYS, _NAMES = whole(0, limits.STUDY_DAYS), several(text, split=False)
_LONGEST_NAME = 54  # bytes: with _at_entry, the most that PostgreSQL keeps
Locate = Callable[[Any], str]


def read_study(document: Mapping[str, Any], locate: Locate) -> Study:
    """`locate` turns a path or a URL, as the file has it, into one that can be opened."""
    for name in ("tables", "cohort"):
        if name not in document:
            raise OptionError(f"A study file needs a section [{name}].")
    tables = _tables(Section("[tables]", document["tables"]), locate)
    named = Section("[records]", document.get("records", {})).given
    if len(named) > limits.STUDY_RECORDS:
        raise OptionError(
            f"[records] has more than the limit of {limits.STUDY_RECORDS}. Merge some, or split the study."
        )
    records = {name: _record(name, given, tables, locate) for name, given in named.items()}
    treatment = _treatment(document["treatment"], records) if "treatment" in document else None
    cohort = Section("[cohort]", document["cohort"], _ENTRY_KEYS)
    baseline, varying = (Section(f"[{name}]", document.get(name, {})).given for name in ("baseline", "varying"))
    require = Section("[cohort.require]", cohort.given.get("require", {}))
    for name in (name for name in require.given if name in STEPS):
        raise require.refusal(repr(name), "is the name of a step that there is already. Choose another.")
    commonest = [_commonest(name, given, tables) for name, given in baseline.items() if isinstance(given, dict)]
    baseline = {name: given for name, given in baseline.items() if not isinstance(given, dict)}
    levels = {treatment.name: [UNTREATED, *treatment.levels]} if treatment else {}
    variables = read_variables(baseline, varying, require.given, list(records), levels)
    study = Study(tables, records, treatment, variables, commonest, _entry(cohort, tables, records, treatment))
    _check_uses(study)
    _check_names(study)
    return study


def _columns(section: Section, default: Columns) -> dict[str, Any]:
    return {key: section.optional(key, _NAMES if key == "code" else text, getattr(default, key)) for key in _COLUMNS}


def _reading(section: Section) -> DataOptions:
    with within(section.name):
        return DataOptions.read({key: value for key, value in section.given.items() if key in READING_KEYS})


def _tables(section: Section, locate: Locate) -> dict[str, TableDefinition]:
    tables: dict[str, TableDefinition] = {}
    listed = {name: given for name, given in section.given.items() if name not in ("omop", "schema")}
    if "omop" in section.given:
        given = section.given["omop"]
        given = given if isinstance(given, dict) else {"data": given}
        given = {"schema": section.given["schema"]} | given if "schema" in section.given else given
        about = Section("[tables] omop", given, ("data", "schema", *READING_KEYS[1:]))
        data = about.required("data", locate, "a folder, a database file or a URL")
        tables = omop.tables_in(data, about.optional("schema", text), _reading(about))
    elif "schema" in section.given:
        raise section.refusal("schema", 'goes with omop. For another table, write table = "schema.name".')
    for name, given in listed.items():
        extra = () if name == PEOPLE else ("date", "until") if name == OBSERVED else _COLUMNS
        about = Section(f"[tables] {name}", given, ("data", "id", *extra, *READING_KEYS))
        for key in (key for key in ("date", "until") if key in extra):
            about.required(key, text, "a column of dates")
        tables[name] = TableDefinition(
            name=name,
            data=about.required("data", locate, "a file, a folder or a URL"),
            options=_reading(about),
            id=about.required("id", text, "the column that says whose each row is"),
            until=about.optional("until", text),
            **_columns(about, Columns()),
        )
    if PEOPLE not in tables:
        raise OptionError("[tables] needs people, with a row for each person; or else omop.")
    in_place = {table.data for table in tables.values() if is_url(table.data) and not table.options.copy_locally}
    for table in (
        each for each in tables.values() if in_place and ({each.data} != in_place or each.options.copy_locally)
    ):
        raise OptionError(
            f"{table.section} is not read in the same database as the others, such as {redacted(min(in_place))}. Load "
            "them all into one, or give every table that has a URL copy_locally = true."
        )
    return tables


def _code(value: Any) -> str:
    if isinstance(value, float | bool) or not isinstance(value, str | int):
        raise ValueError(f'needs codes in quotes, as in "250.10", not {value!r}')
    if not tidied(str(value)):
        raise ValueError(f"has the empty code {value!r}")
    return str(value)


def _supply(value: Any) -> float:
    return FOR_EVER if value in (math.inf, "inf") else min(number(1)(value), FOR_EVER)


def _record(name: str, given: Any, tables: Mapping[str, TableDefinition], locate: Locate) -> RecordDefinition:
    section = Section(f"[records] {name}", given, _RECORD_KEYS)
    if name in (UNTREATED, BY_TREATMENT, BY_OBSERVATION, "ever") or not name.isprintable():
        raise OptionError(f"[records] cannot have the name {name!r}. Choose another.")
    known = [each for each in tables if each not in omop.INTERNAL]
    table = tables[section.required("table", one_of(known, "in [tables]"), "one of [tables]")]
    record = RecordDefinition(
        name=name,
        table=table.name,
        of_people=table.name == PEOPLE,
        codes=section.optional("codes", several(_code, split=False), ()),
        excepted=section.optional("except", several(_code, split=False), ()),
        codes_file=section.optional("codes_file", locate),
        codes_column=section.optional("codes_column", text),
        concepts=section.optional("concepts", several(whole(0, 2**62)), ()),
        where=section.optional("where", text),
        supply=section.optional("supply", _supply),
        says_it_ends=section.optional("ends_follow_up", flag),
        **_columns(section, table),
    )
    for key in (key for key in ("codes", "concepts") if section.given.get(key) == []):
        raise section.refusal(key, "is empty. List some or, for every row, leave it out.")
    if not record.date:
        raise OptionError(f"{section.name} needs date: the column of people that says when.")
    if record.has_codes and not record.code:
        raise OptionError(f"{section.name} has codes, so it needs code: their column, here or in {table.section}.")
    if record.concepts and not table.concept:
        raise section.refusal("concepts", "needs one of the tables that omop defines. Use codes.")
    if record.concepts and record.excepted and not (record.codes or record.codes_file):
        raise section.refusal("except", "leaves out codes, not concepts. Use where for those.")
    if record.codes_column and not record.codes_file:
        raise section.refusal("codes_column", "has no meaning without codes_file.")
    if len(record.codes) + len(record.excepted) + len(record.concepts) > limits.STUDY_CODES:
        raise OptionError(f"{section.name} has more than the limit of {limits.STUDY_CODES:,} codes. Use prefixes.")
    if record.where:
        with within(section.name):
            Selection(record.where)
    return omop.redirected(record) if table.omop else record


def _treatment(given: Any, records: Mapping[str, RecordDefinition]) -> TreatmentDefinition:
    section = Section("[treatment]", given, ("name", "levels", "gap", "stockpile"))
    levels = section.required("levels", several(one_of(list(records), "in [records]"), split=False), "records")
    if not 0 < len(levels) < limits.STRATEGIES:
        raise section.refusal("levels", f"needs from 1 to {limits.STRATEGIES - 1} records. Merge some.")
    name = section.required("name", text, "that of the column to make")
    return TreatmentDefinition(
        name, levels, section.optional("gap", _DAYS, 0), section.optional("stockpile", flag, False)
    )


def _days_or_ever(value: Any) -> int:
    try:
        return FOR_EVER if value in ("ever", math.inf) else int(_DAYS(value))
    except ValueError:
        raise ValueError(f'needs a whole number of days, or "ever", not {value!r}') from None


def _commonest(name: str, given: Any, tables: Mapping[str, TableDefinition]) -> Commonest:
    section = Section(f"[baseline] {name}", given, ("table", "characters", "within", "most"))
    coded = [each for each, table in tables.items() if table.code]
    return Commonest(
        name,
        section.required("table", one_of(coded, "a table with a code"), "one of [tables]"),
        section.optional("characters", whole(1, 20), 3),
        section.optional("within", _days_or_ever, 365),
        section.optional("most", whole(1, limits.COMMONEST_CODES), 200),
    )


def _entry(
    section: Section,
    tables: Mapping[str, TableDefinition],
    records: Mapping[str, RecordDefinition],
    treatment: TreatmentDefinition | None,
) -> EntryDefinition:
    ways = one_of([BY_TREATMENT, BY_OBSERVATION, *records], "a way of entering")
    enter = section.required("enter", ways, '"treatment", "observation", or the name of a record')
    washout = section.optional("washout", _days_or_ever, FOR_EVER if enter == BY_TREATMENT else None)
    close, is_observed = section.optional("close", day), OBSERVED in tables
    is_finite = washout not in (None, FOR_EVER)
    entry = EntryDefinition(
        enter=enter,
        delay=section.optional("delay", _DAYS, 0),
        first=section.optional("from", day),
        last=section.optional("to", day, close),
        close=close,
        observed_before=section.optional("observed_before", _DAYS, washout if is_observed and is_finite else 0),
        washout=washout,
        exits=section.optional("exits", several(one_of(list(records), "in [records]"), split=False), ()),
    )
    if washout is not None and not treatment:
        raise section.refusal("washout" if "washout" in section.given else "enter", "needs a section [treatment].")
    if "delay" in section.given and enter not in records:
        raise section.refusal("delay", "has no meaning unless enter names a record.")
    if enter == BY_OBSERVATION:
        section.required("from", day, "the day from which time is counted")
    if not is_observed:
        section.required("close", day, "the last day of follow-up, since there is no table observed")
        if "observed_before" in section.given:
            raise section.refusal("observed_before", "needs the table observed, with each person's periods.")
    if close is not None and entry.last is not None and entry.last > close:
        raise section.refusal("to", "is after close. Move one of them.")
    if entry.first is not None and entry.last is not None and entry.first > entry.last:
        raise section.refusal("from", f"is after {'to' if 'to' in section.given else 'close'}. Move one of them.")
    entering = treatment.levels if treatment and enter == BY_TREATMENT else [enter] * (not entry.delay)
    for name in (name for name in entry.exits if name in entering):
        remedy = "Give delay = 1 or more." if enter in records else "Use the treatment's column of changes instead."
        raise section.refusal("exits", f"has {name!r}, which is also the way in, so all would leave at once. {remedy}")
    return entry


def _check_uses(study: Study) -> None:
    for record in study.records.values():
        if record.says_it_ends and record.name not in study.entry.exits:
            raise OptionError(f"[records] {record.name} has ends_follow_up, so it must be among the exits of [cohort].")
        if record.name in study.with_supplies and not (record.days or record.supply):
            raise OptionError(f"[records] {record.name} needs supply, or a column of days, to say how long it lasts.")
        if record.name in study.variables.records("last") and not record.value:
            raise OptionError(f"[records] {record.name} needs value, here or in its table, since last() reads it.")


def _check_names(study: Study) -> None:
    """Each becomes a column, and databases ignore case."""
    followed = [*([study.treatment.name] if study.treatment else []), *study.variables.varying]
    column_names = [*study.entry.exits, *study.variables.baseline, *followed]
    for name in (*column_names, *(each.name for each in study.commonest)):
        if (
            not (0 < len(name.encode()) <= _LONGEST_NAME and name.isprintable())
            or set(name) & set("`,")
            or name != name.strip()
        ):
            raise OptionError(
                f"{name!r} cannot name a column. Use up to {_LONGEST_NAME} letters, without ` or a comma."
            )
    made = ["id", "entry", "end", "day", *["start"] * (study.entry.enter == BY_OBSERVATION)]
    made += [f"{name}_at_entry" for name in followed]
    made += [f"{study.treatment.name}_changed"] if study.treatment else []
    taken = {name.casefold() for name in made}
    for name in column_names:
        if name.casefold() in taken:
            raise OptionError(
                f"The cohort would have two columns called {name!r}. Rename one, among the exits and the variables."
            )
        taken.add(name.casefold())
