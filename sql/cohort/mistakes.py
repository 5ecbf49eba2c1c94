"""Signs that the options do not fit the data, where every check of the records would pass."""

import re
from contextlib import suppress
from dataclasses import replace

from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.disclosure import from_data
from dr_engine.conventions.errors import DataError, OptionError, counted, listing, suggestion
from dr_engine.conventions.journal import Journal
from dr_engine.conventions.option_fields import flag_name, label
from dr_engine.conventions.remarks import SERIOUS
from dr_engine.conventions.spelling import setting
from dr_engine.sql.cohort.cohort import Needs
from dr_engine.sql.cohort.exit_types import StatusCodes, canonical, read_codes
from dr_engine.sql.cohort.exits import NO_EXIT
from dr_engine.sql.cohort.faults import Fault, refuse_faults
from dr_engine.sql.cohort.record_checks import CheckedRecords
from dr_engine.sql.cohort.records import Records
from dr_engine.sql.cohort.selection import selections_of
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.sources.columns import read_columns
from dr_engine.sql.sources.date_spellings import parse_date
from dr_engine.sql.sources.source import Source, Wanted, folded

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


# The outcome in the records: how its status codes are read, and that it is no covariate.

IMPLIED = "implied"  # the name of the one status where there is no such column
_MEANS_CENSORED = r"(.*[_. ]|is|os|pfs)?(cnsr|cens|censor|censored|censoring)([0-9]|fl|[_. ].*)?"


def status_codes(executor: Executor, records: CheckedRecords, options: DataOptions, needs: Needs) -> StatusCodes:
    if "status" not in records.names:
        if options.cause or options.censored:
            raise OptionError("--cause and --censored have no meaning without a --status column.")
        return StatusCodes([1.0], [IMPLIED], ["event"])
    values = sorted(records.tally.status.unique().tolist())
    if options.exits:
        options, labels = _with_exit_codes(options, needs), {}
    else:
        labels = dict(records.declared["status"].labels)
    codes = read_codes(values, labels, options, needs.informative, executor.journal)
    _warn_of_censoring_indicator(executor.journal, options, codes)
    events = [value for value, role in zip(values, codes.roles, strict=True) if role != "censored"]
    if options.closing_date and events and not options.exits:
        table = records.table
        problem = f"Column {options.time!r} has no date for an event"
        remedy = "The closing date ends censored follow-up only. Fill in the event's date."
        fault = Fault(table.closed & table.status.isin(events), problem, remedy)
        refuse_faults(executor, "Check the closing date", table, [fault])
    return codes


def _with_exit_codes(options: DataOptions, needs: Needs) -> DataOptions:
    """The codes are the columns' names. The first is the event by default, and to have none is to be censored."""
    known = list(map(canonical, (*options.exits, NO_EXIT)))
    for code in (*(options.cause or ()), *(options.censored or ()), *needs.informative):
        if canonical(code) not in known:
            raise OptionError(
                f"With --exits, a status is the name of one of its columns: {listing(options.exits)}. {code!r} is not."
                f"{suggestion(code, options.exits)}"
            )
    return replace(options, cause=options.cause or options.exits[:1], censored=(*(options.censored or ()), NO_EXIT))


def _warn_of_censoring_indicator(journal: Journal, options: DataOptions, codes: StatusCodes) -> None:
    if not (options.cause or options.censored) and re.fullmatch(_MEANS_CENSORED, folded(options.status)):
        others = ",".join(label(value) for value in codes.values if canonical(value) != "0") or "1"
        journal.warn(
            f"Column {options.status!r} is read with 1 as the event and 0 as censored, but its name suggests the "
            f"reverse, as in CDISC's CNSR. If so, give {setting(cause='0', censored=others)}; if not, --cause 1.",
            SERIOUS,
        )


def warn_of_outcome_as_covariate(
    journal: Journal, source: Source, records: Records, options: DataOptions, needs: Needs
) -> None:
    outcomes = dict.fromkeys(() if options.period_column else options.exit_columns, "the exit time")
    if "status" in records.names:
        outcomes = dict.fromkeys(options.exits or [options.status], "the status") | outcomes
    groups = [name for key, name in records.names.items() if key.startswith("group")]
    for outcome, meaning in outcomes.items():
        for name in (*needs.covariates, *needs.labels, *groups):
            if source.matches(name) == source.matches(outcome):
                journal.warn(
                    f"Column {name!r} is {meaning}, which is known only when follow-up ends. As a covariate or group "
                    "it predicts the outcome from itself, and the estimates mean nothing. Take it out.",
                    SERIOUS,
                )
