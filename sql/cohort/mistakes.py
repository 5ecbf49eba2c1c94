"""Signs that the options do not fit the data, where every check of the records would pass."""

import re
from contextlib import suppress

from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.disclosure import from_data
from dr_engine.conventions.errors import DataError, OptionError, counted
from dr_engine.conventions.journal import Journal
from dr_engine.conventions.option_fields import flag_name, label
from dr_engine.conventions.remarks import SERIOUS
from dr_engine.conventions.spelling import setting
from dr_engine.sql.cohort.needs import Needs
from dr_engine.sql.cohort.record_checks import CheckedRecords
from dr_engine.sql.cohort.selection import selections_of
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.sources.columns import read_columns
from dr_engine.sql.sources.date_spellings import parse_date
from dr_engine.sql.sources.source import Source, folded
from dr_engine.sql.sources.wanted import Wanted

# In order of trust: CDISC's SUBJID is unique only within a site.
_SUBJECT_NAMES = (
    "usubjid",
    r"(unique)?(subj|subject|pat|patient|pt|person|participant|individual|indiv|member|enrol|enrollee|bene)"
    r"(id|no|nr|num|number|key|code|identifier)|id(subject|patient|person)",
    "subject|patient|person|participant|pid|eid|mrn|pnr|lopnr|cpr|ssn|nhsnumber|nhsno",
)
_MAY_BE_FLAGS = ("subject", "patient", "participant", "person")
_IDLE_UNLESS = {
    "detection_limits": "has numbers among which some are written as <1.5 or >90",
    "categories": "declares categories",
    "label_clash": "has value labels that look like codes",
    "date_epoch": "holds dates as plain numbers",
    "time_zone": "holds dates with a time zone",
}
_TIMES_TRIED = 2_000


def refuse_dates_as_times(executor: Executor, records: CheckedRecords, options: DataOptions) -> None:
    """Few real times are eight digits long, and hardly any of those would spell a date."""
    if options.origin or not records.tally.exit.max() >= 190_001:
        return
    table, name = records.table, records.names["exit"]
    query = table.filter(table.exit > 0).select("exit").distinct().order_by("exit").limit(_TIMES_TRIED)
    times = list(map(label, executor.fetch("Look for dates among the times", query).exit))
    if all(text.isdigit() and {parse_date(text, "dmy"), parse_date(text, "mdy")} != {None} for text in times):
        raise DataError(
            f"Column {name!r} holds dates such as {from_data(times[0])}, not times. Name the date that is time zero "
            "with --origin. If they are times after all, divide them by 10."
        )
    if all(re.fullmatch("(19|20)[0-9]{2}(0[1-9]|1[0-2])", text) for text in times):
        executor.journal.warn(
            f"Column {name!r} is used as a time, but values such as {from_data(times[0])} look like a year and a "
            "month. If so, write them as dates, and name the date that is time zero with --origin.",
            SERIOUS,
        )


def warn_of_repeated_subjects(
    executor: Executor, source: Source, records: CheckedRecords, options: DataOptions, needs: Needs
) -> None:
    """Unless --id is given, look at the column whose name most suggests a person."""
    bare = {name: re.sub(r"[\W_]", "", folded(name)) for name in source.columns}
    alike = [name for pattern in _SUBJECT_NAMES for name in bare if re.fullmatch(pattern, bare[name])]
    if options.id or not alike or needs.cluster or needs.weight_type == "frequency":
        return
    name, selections = alike[0], selections_of(executor, source, options)
    wanted = {key: column for each in selections for key, column in each.wanted.items()}
    wanted |= {"person": Wanted(name, "id", "--id")}
    wanted |= {"id": Wanted(records.names["id"], "id", "--id")} if records.several_rows else {}
    with suppress(DataError):  # a column that nobody asked for must not stop the analysis
        typed = read_columns(executor, source, wanted, options)
        rows = typed.table
        for selection in selections:
            rows = selection.chosen(executor, typed, rows)
            rows = rows.filter(rows.chosen).drop("chosen")
        rows = rows.filter(rows.person.notnull())
        subjects = rows.id.nunique() if records.several_rows else rows.count()
        totals = executor.row(
            "Look for repeated subjects", rows.aggregate(subjects=subjects, people=rows.person.nunique())
        )
        if totals["people"] < totals["subjects"] and (totals["people"] > 2 or bare[name] not in _MAY_BE_FLAGS):
            executor.journal.warn(
                f"Column {name!r} looks like a subject's id, but has {counted(totals['people'], 'value')} among "
                f"{counted(totals['subjects'], 'subject')}, who are counted as different people. Choose one row each "
                f"with --where, or give {setting(id=name)} with --start or --period-column.",
                SERIOUS,
            )


def check_idle_options(journal: Journal, options: DataOptions, applicable: frozenset[str]) -> None:
    if options.is_set("unit") and not options.origin and "unit" not in applicable:
        raise OptionError("--unit has no meaning without --origin, or a column of durations.")
    for name, needed in _IDLE_UNLESS.items():
        if options.is_set(name) and name not in applicable:
            journal.warn(f"{flag_name(name)} is not used: no column in use {needed}.")
