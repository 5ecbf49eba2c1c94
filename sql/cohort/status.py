"""The outcome in the records: how its status codes are read, and that it is no covariate."""

import re
from dataclasses import replace

from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.errors import OptionError, listing, suggestion
from dr_engine.conventions.journal import Journal
from dr_engine.conventions.option_fields import label
from dr_engine.conventions.remarks import SERIOUS
from dr_engine.conventions.spelling import setting
from dr_engine.sql.cohort.endings import StatusCodes, canonical, read_codes
from dr_engine.sql.cohort.exits import NO_EXIT
from dr_engine.sql.cohort.faults import Fault, refuse_faults
from dr_engine.sql.cohort.needs import Needs
from dr_engine.sql.cohort.record_checks import CheckedRecords
from dr_engine.sql.cohort.records import Records
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.sources.source import Source, folded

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
