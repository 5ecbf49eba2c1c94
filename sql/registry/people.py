"""The table of people, with the columns that the variables use."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import ibis
from ibis import Table, Value

from dr_engine.conventions.errors import DataError, FormulaError, counted, for_example, suggestion
from dr_engine.conventions.option_fields import label
from dr_engine.conventions.remarks import ADVICE, SERIOUS
from dr_engine.sql.cohort.selection import holds_dates
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import indicator
from dr_engine.sql.formulas.expressions import Apply, Column, Constant, columns_in, walk
from dr_engine.sql.registry import omop
from dr_engine.sql.registry.definition import FOR_EVER, OBSERVED, PEOPLE, Study
from dr_engine.sql.registry.section import within
from dr_engine.sql.registry.tables import (
    Reader,
    Registry,
    id_of,
    report_strangers,
    warn_of_placeholders,
    with_days,
    with_subjects,
)
from dr_engine.sql.sources.columns import read_columns
from dr_engine.sql.sources.source import Declared, Kind, Source, Wanted, folded

_BIRTH = ("year_of_birth", "month_of_birth", "day_of_birth")


@dataclass(frozen=True)
class People:
    """`table` has subject, id, and under their `keys` the columns in use: numbers, text, or for a date its day."""

    table: Table
    keys: Mapping[str, str]
    declared: Mapping[str, Declared]  # by key
    size: int


def read_people(registry: Registry) -> People:
    """With the columns of every reader."""
    executor, definition = registry.executor, registry.tables[PEOPLE]
    kinds_by_reader = {reader: column_kinds(reader.study) for reader in registry.readers}
    kinds = {name: kind for each in kinds_by_reader.values() for name, kind in each.items()}

    def concerns(reader: Reader, message: str) -> bool:
        quoted = {name for name in kinds if repr(name) in message}
        return not quoted or not quoted.isdisjoint(kinds_by_reader[reader])

    keys = {name: f"person{i}" for i, name in enumerate(kinds)}
    with registry.relay.to(registry.readers, concerns), within(definition.section, executor.journal):
        source = registry.source(PEOPLE)
        derived = {
            name: folded(name) for name in kinds if definition.omop and folded(name) in ("born", "female", "died")
        }
        for name in (name for name in kinds if name not in derived and not source.matches(name)):
            raise _unknown(
                next(reader.study for reader in kinds_by_reader if name in kinds_by_reader[reader]), source, name
            )
        for name in (name for name, kind in kinds.items() if kind != "date" and holds_dates(executor, source, name)):
            raise _used_as_a_value(name)
        wanted = {keys[name]: Wanted(name, kind, "a variable's") for name, kind in kinds.items() if name not in derived}
        parts = [name for name in _BIRTH if "born" in derived.values() and (source.matches(name) or name == _BIRTH[0])]
        parts += ["gender_concept_id"] * ("female" in derived.values())
        wanted |= {name: Wanted(name, "number", "OMOP's") for name in parts}
        typed = read_columns(executor, source, {"id": id_of(definition)} | wanted, definition.options)
        dates = {key: each for key, each in wanted.items() if each.kind == "date"}
        table = with_days(executor, typed, typed.table, dates, definition.options).select("id", *wanted)
        table = executor.store("People", executor.numbered(table, "subject").cast({"subject": "int32"}))
        size = _checked_size(executor, table, definition.id)
        _warn_of_odd_dates(executor, table, {key: each for key, each in wanted.items() if key in keys.values()})
    if derived:
        table = _with_omop_columns(registry, table, {keys[name]: meaning for name, meaning in derived.items()})
    return People(table, keys, typed.declared, size)


def column_kinds(study: Study) -> dict[str, Kind]:
    """What a column is compared with says how it is read."""
    expressions = study.variables.expressions
    kinds: dict[str, Kind] = {each.name: "covariate" for each in columns_in(*expressions) if type(each) is Column}
    for part in (part for each in expressions for part in walk(each) if isinstance(part, Apply)):
        if any(isinstance(each, Constant) and isinstance(each.value, str) for each in part.arguments):
            kinds |= {each.name: "label" for each in part.arguments if type(each) is Column}
    dates = [each.name for each in study.variables.lookbacks if each.of_people]
    dated = {folded(name) for name in (*dates, *(r.date or "" for r in study.records.values() if r.of_people))}
    dated |= {"born", "died"} if study.tables[PEOPLE].omop else set()
    for name in (name for name in kinds if folded(name) in dated):
        raise _used_as_a_value(name)
    return kinds | dict.fromkeys(dates, "date")


def _used_as_a_value(name: str) -> FormulaError:
    """It would be known from the start, even where it lies in the future."""
    return FormulaError(
        f"Column {name!r} of people holds dates. Compare it with a quoted date, or use years_since({name})."
    )


def _warn_of_odd_dates(executor: Executor, table: Table, wanted: Mapping[str, Wanted]) -> None:
    """Codes for no date, and numbers such as 20150131 that are used as they are."""
    keys = [key for key in wanted if table[key].type().is_numeric()]
    ends = {f"{key}_first": table[key].min(where=table[key] != 0) for key in keys}
    ends |= {f"{key}_last": table[key].max() for key in keys}
    extremes = executor.row("Look at the people's dates", table.aggregate(**ends)) if keys else {}
    for key in keys:
        name, span = wanted[key].name, [extremes[f"{key}_first"], extremes[f"{key}_last"]]
        if wanted[key].kind == "date":
            warn_of_placeholders(executor.journal, name, span, ADVICE)
        elif all(re.fullmatch("(19|20)[0-9]{2}(0[1-9]|1[0-2])[0-3][0-9]", label(end)) for end in span):
            executor.journal.warn(
                f"Column {name!r} is used as a number, which is known from the start, but it looks like dates. If so, "
                f"a later date would foretell the future: compare it with a quoted date, or use years_since({name}).",
                SERIOUS,
            )


def _unknown(study: Study, source: Source, name: str) -> FormulaError:
    variables = study.variables
    places = {variables.section(key): each for key, each in variables.named.items()}
    places |= {f"[cohort.require] {key}": each for key, each in variables.conditions.items()}
    place = next(key for key, each in places.items() if any(column.name == name for column in columns_in(each)))
    hint = suggestion(name, [*source.columns, *variables.named, *study.records])
    hint = f" For those records, write any({name})." if name in study.records else hint
    return FormulaError(f"{place} uses {name!r}, which is neither a variable nor a column of people.{hint}")


def _checked_size(executor: Executor, table: Table, name: str) -> int:
    counts = table.aggregate(rows=table.count(), known=table.id.count(), people=table.id.nunique())
    totals = executor.row("Count the people", counts)
    if not totals["rows"]:
        raise DataError("It has no rows. Check its data.")
    if totals["known"] < totals["rows"]:
        raise DataError(
            f"Column {name!r} is empty in {counted(totals['rows'] - totals['known'], 'row')}. Fill it in, or remove "
            "them."
        )
    if totals["people"] < totals["rows"]:
        rows = table.group_by("id").aggregate(rows=table.count())
        rows = rows.filter(rows.rows > 1)
        twice = executor.row("Find a repeated id", rows.aggregate(ids=rows.count(), first=rows.id.min()))
        raise DataError(
            f"Column {name!r} repeats {counted(twice['ids'], 'id')}{for_example(twice['first'])}. Keep one row for "
            "each person."
        )
    return int(totals["rows"])


def _with_omop_columns(registry: Registry, table: Table, meanings: Mapping[str, str]) -> Table:
    """Without a month or a day, birth is at the first, so that an age is the difference of the years."""
    executor, columns = registry.executor, dict[str, Value]()
    if "died" in meanings.values():
        definition = registry.tables[omop.DEATHS]
        with within(definition.section, executor.journal):
            dates = {"died": Wanted("death_date", "date", "date")}
            typed = read_columns(
                executor, registry.source(omop.DEATHS), {"id": id_of(definition)} | dates, definition.options
            )
            deaths = with_subjects(with_days(executor, typed, typed.table, dates, definition.options), table)
        deaths = deaths.group_by(dead=deaths.subject).aggregate(died=deaths.died.min())
        table = table.left_join(deaths, table.subject == deaths.dead)
        columns["died"] = table.died
    if "female" in meanings.values():
        columns["female"] = indicator(table.gender_concept_id.nullif(0) == omop.FEMALE)
    if "born" in meanings.values():
        year, month, day = (table[name] if name in table.columns else ibis.null("float64") for name in _BIRTH)
        columns["born"] = _day_of(year, month.fill_null(1), day.fill_null(1))
        vague = table.aggregate(count=table.count(where=year.notnull() & (month.isnull() | day.isnull())))
        if count := executor.row("Count the vague birthdays", vague)["count"]:
            executor.journal.note(
                f"The month or the day of birth is unknown for {counted(count, 'subject')}, and is read as the first."
            )
    return executor.store(
        "People, with OMOP's columns", table.mutate(**{key: columns[name] for key, name in meanings.items()})
    )


def _day_of(year: Value, month: Value, day: Value) -> Value:
    """Years that begin in March have their leap day last."""
    year, month = year - indicator(month < 3), month - 3 + 12 * indicator(month < 3)
    leap_days = (year / 4).floor() - (year / 100).floor() + (year / 400).floor()
    return (365 * year + leap_days + ((153 * month + 2) / 5).floor() + day - 719_469).cast("int32")


# The periods in which each person is observed.


def read_periods(registry: Registry, people: People) -> Table:
    """subject, began and ended, both included. Periods that overlap, or touch, are one."""
    executor = registry.executor
    if OBSERVED not in registry.tables:
        always = {"began": -FOR_EVER, "ended": FOR_EVER}
        return people.table.select("subject", **{key: ibis.literal(day).cast("int32") for key, day in always.items()})
    definition = registry.tables[OBSERVED]
    assert definition.date and definition.until
    with within(definition.section, executor.journal):
        dates = {
            "began": Wanted(definition.date, "date", "date"),
            "ended": Wanted(definition.until, "date", "until", ends_follow_up=True),
        }
        typed = read_columns(executor, registry.source(OBSERVED), {"id": id_of(definition)} | dates, definition.options)
        read = with_subjects(with_days(executor, typed, typed.table, dates, definition.options), people.table)
        rows = executor.store("Periods of observation", read.select("subject", *dates))
        is_known = rows.subject.notnull()
        is_sound = rows.began.notnull() & (rows.ended.fill_null(FOR_EVER) >= rows.began)
        kinds = {
            "strangers": ~is_known,
            "unsound": is_known & ~is_sound,
            "open": is_known & is_sound & rows.ended.isnull(),
        }
        counts = rows.aggregate(total=rows.count(), **{key: rows.count(where=each) for key, each in kinds.items()})
        totals = executor.row("Check the periods", counts)
        report_strangers(executor, read, strangers=totals["strangers"], total=totals["total"])
        if totals["unsound"]:
            executor.journal.warn(
                f"A period has no date, or ends before it starts, in {counted(totals['unsound'], 'row')}. Those are "
                "ignored."
            )
    if totals["open"] and any(reader.study.entry.close is None for reader in registry.readers):
        raise DataError(
            f"[cohort] needs close, the last day of follow-up, since {definition.until!r} is open in "
            f"{counted(totals['open'], 'period')} of observation."
        )
    periods = executor.store("Unbroken periods", _merged(rows.filter(is_known & is_sound)))
    executor.drop(rows)
    return periods


def _merged(rows: Table) -> Table:
    rows = rows.group_by("subject", "began").aggregate(ended=rows.ended.fill_null(FOR_EVER).max())
    before = ibis.window(group_by="subject", order_by="began", rows=(None, -1))
    rows = rows.mutate(opens=(rows.began > rows.ended.max().over(before) + 1).fill_null(True).cast("int32"))
    rows = rows.mutate(period=rows.opens.sum().over(ibis.cumulative_window(group_by="subject", order_by="began")))
    return rows.group_by("subject", "period").aggregate(began=rows.began.min(), ended=rows.ended.max()).drop("period")
