"""Typing the columns in use, and reporting their flaws."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from ibis import Table

from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.errors import DataError, listing
from dr_engine.conventions.journal import Journal
from dr_engine.conventions.remarks import SERIOUS
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import SQL
from dr_engine.sql.sources import labelled_values
from dr_engine.sql.sources.dates import as_labels, as_names, with_seconds
from dr_engine.sql.sources.detection_limits import as_limits
from dr_engine.sql.sources.labelled_values import with_categories
from dr_engine.sql.sources.missing_codes import MissingCodes
from dr_engine.sql.sources.source import SECONDS_PER_UNIT, UNCALCULATED, Calendar, Declared, Source, Wanted
from dr_engine.sql.sources.stored_types import declared_by_type, from_type, stored_text
from dr_engine.sql.sources.text_types import Found, from_text
from dr_engine.sql.sources.zones import offset_key

# What a source knows to be wrong with a column. It is said only of those in use.

_NEVER_BLANK = ("--time", "--status", "--origin", "--start", "--period-column")


def report_flaws(journal: Journal, wanted: Wanted, declared: Declared, options: DataOptions) -> None:
    column = f"Column {wanted.name!r}"
    if declared.lacking:
        trouble = f"{column} is not in {listing(declared.lacking, 3)}"
        remedy = "If it has another name there, rename it; if it has no values there, add it as an empty column."
        if wanted.blank_means_no_exit:
            raise DataError(f"{trouble}, so nobody there would seem to leave that way. {remedy}")
        if wanted.purpose in _NEVER_BLANK and not options.drops_missing:
            raise DataError(
                f"{trouble}. If it has another name there, rename it; or else choose the files with a glob."
            )
        journal.warn(f"{trouble}, and is read as missing in those rows. {remedy}")
    if declared.added_later and wanted.blank_means_no_exit:
        journal.warn(
            f"{column} was added to the table after some rows were written, so none of those leaves that way. If they "
            "have the date under another name, list that in --exits too.",
            SERIOUS,
        )
    if declared.kinds:
        trouble = f"{column} holds {' but '.join(declared.kinds[:2])}"
        if wanted.blank_means_no_exit:
            raise DataError(f"{trouble}. Write it with one type.")
        journal.warn(f"{trouble}. They are merged, which can change values, as 1 into '1.0'. Write it with one type.")
    if declared.half_converted:
        journal.warn(
            f"{column} has both date cells and dates as text, and no date cell has a day past 12. A spreadsheet does "
            "that when it expects the other order, and it swaps the day and the month of those that it converts. "
            "Import the original again with this column as text, or give the original file.",
            SERIOUS,
        )


def with_error_cells(journal: Journal, wanted: Wanted, missing: MissingCodes, declared: Declared) -> MissingCodes:
    """A spreadsheet's errors are missing values, except where a missing value would mean that nothing happened."""
    if not (unlisted := [text for text in declared.errors if text not in missing.texts]):
        return missing
    if UNCALCULATED in unlisted:
        raise DataError(
            f"Column {wanted.name!r} has formulas that were saved without being calculated. Open the workbook in a "
            f"spreadsheet, recalculate it, and save it. To read them as missing, list {UNCALCULATED} in --na-values."
        )
    trouble = f"Column {wanted.name!r} has cells with the error {listing(unlisted)}"
    if wanted.blank_means_no_exit:
        raise DataError(f"{trouble}. Correct them or, if they mean that there is no date, list them in --na-values.")
    journal.warn(f"{trouble}, which are read as missing.")
    return replace(missing, texts=[*missing.texts, *unlisted])


# Giving each column in use the type that its purpose needs, from every one of its cells.


@dataclass(frozen=True)
class Typed:
    """Numbers are float64, with NaN as NULL; ids are int64 or text; labels are numbers or text.

    Dates are seconds on the local clock. Durations, which `declared` marks with a tick, are in --unit. `applicable`
    names the options that these columns give something to do.
    """

    table: Table
    declared: dict[str, Declared]
    applicable: frozenset[str]


def read_columns(executor: Executor, source: Source, wanted: Mapping[str, Wanted], options: DataOptions) -> Typed:
    positions = {key: source.position(each.name, each.purpose) for key, each in wanted.items()}
    loaded = source.load(sorted(set(positions.values())))
    table = loaded.select(*source.carried, **{key: loaded[f"s{position}"] for key, position in positions.items()})
    declared = {key: declared_by_type(table[key], source.declared(position)) for key, position in positions.items()}
    declared = {key: replace(each, labels=labelled_values.tidied(each.labels)) for key, each in declared.items()}
    missing = {}
    for key, each in wanted.items():
        report_flaws(executor.journal, each, declared[key], options)
        codes = MissingCodes.of(source, positions[key], each, declared[key])
        missing[key] = with_error_cells(executor.journal, each, codes, declared[key])

    if source.delimiter is None:
        for key, each in wanted.items():
            if each.kind == "label" and (table[key].type().is_date() or table[key].type().is_timestamp()):
                table = as_labels(executor, table, key, each.name)
        table, limited = _with_limits(executor, table, wanted, missing) if options.detection_limits else (table, [])
        declared |= {key: replace(declared[key], mixed=True, categories=()) for key in limited}
        mixed = {key: positions[key] in source.pivoted or declared[key].mixed for key in wanted}
        typed = {k: from_type(executor, table, k, each, missing[k], mixed=mixed[k]) for k, each in wanted.items()}
        table = executor.composed(table.select(*source.carried, **typed))
    else:
        table, detected = from_text(executor, source, table, wanted, missing, options)
        declared |= {key: replace(declared[key], tick=1.0) for key in detected if detected[key] is Found.DURATIONS}
        limited = [key for key in detected if detected[key] is Found.LIMITS]
    dates = {key: each for key, each in wanted.items() if each.kind == "date" and not declared[key].tick}
    applicable = {
        "detection_limits": bool(limited),
        "unit": any(each.tick for each in declared.values()),
        "categories": any(each.categories for each in declared.values()),
        "label_clash": any(labelled_values.clashing(each.labels) for each in declared.values()),
        "date_epoch": any(not (declared[key].calendar or table[key].type().is_temporal()) for key in dates),
    }
    for key, each in wanted.items():
        table, declared[key] = _as_declared(executor, table, key, each, declared[key], missing[key], options)

    table = with_seconds(executor, table, dates, declared, options)
    applicable["time_zone"] = any(offset_key(key) in table.columns for key in dates)
    coded = {key: missing[key].without_days(table[key]) for key in dates if missing[key].days}
    return Typed(table.mutate(**coded) if coded else table, declared, frozenset(filter(applicable.get, applicable)))


def _with_limits(
    executor: Executor, table: Table, wanted: Mapping[str, Wanted], missing: Mapping[str, MissingCodes]
) -> tuple[Table, list[str]]:
    """Of stored text, and the columns that had any."""
    limited = {}
    for key in (key for key, each in wanted.items() if each.may_have_limits and table[key].type().is_string()):
        if (cell := as_limits(executor, table, stored_text(table[key], missing[key]), wanted[key].name)) is not None:
            limited[key] = cell
    return table.mutate(**limited) if limited else table, list(limited)


def _as_declared(
    executor: Executor,
    table: Table,
    key: str,
    wanted: Wanted,
    declared: Declared,
    missing: MissingCodes,
    options: DataOptions,
) -> tuple[Table, Declared]:
    """Give a column's stored values the meaning that its source, or the user, declares."""
    journal, name = executor.journal, wanted.name
    if declared.tick:
        journal.note(f"Column {name!r} holds durations, which are read in {options.unit}.")
        # By whole numbers, so that whole days stay whole.
        seconds, ticks = (declared.tick, 1) if declared.tick >= 1 else (1, round(1 / declared.tick))
        days, time = (
            table[key] * SQL.constant(seconds) / SQL.constant(ticks * SECONDS_PER_UNIT[unit])
            for unit in ("days", options.unit)
        )
        table = table.mutate(**{key: missing.without_numbers(time, days)})
    elif missing.numbers and table[key].type().is_numeric():
        table = table.mutate(**{key: missing.without_numbers(table[key])})
    if declared.calendar and _is_named(journal, wanted, declared.calendar, options):
        return as_names(executor, table, key, name, declared.calendar), Declared()
    if labelled_values.clashing(declared.labels):
        if options.label_clash:
            return labelled_values.resolved(executor, table, key, name, declared, options.label_clash)
        if wanted.kind in ("number", "covariate") and wanted.purpose != "--where":
            label_words = labelled_values.described(name, declared.labels)
            journal.warn(f"{label_words}. As a number, it has its codes. {labelled_values.REMEDY}")
    if declared.categories:
        return with_categories(executor, table, key, wanted, declared, options.categories)
    return table, declared


def _is_named(journal: Journal, wanted: Wanted, calendar: Calendar, options: DataOptions) -> bool:
    """Whether a column that counts dates is to be text. As a time, a count is right only with --start."""
    if wanted.kind in ("date", "id") or calendar.otherwise == "number":
        return False
    if wanted.kind == "number" and not (options.start and calendar.otherwise == "date"):
        raise wanted.holds_dates()
    if wanted.kind == "label" or calendar.otherwise == "category":
        return True
    advice = {"--where": 'Compare it with a quoted date, as in "2015-01-31".'}.get(wanted.purpose, "")
    advice = "For the time since a date, name that with --origin." if wanted.kind == "number" else advice
    journal.warn(f"Column {wanted.name!r} holds dates, and is used as a number: {calendar.counts}. {advice}".strip())
    return False
