"""The outcome in the records: how its status codes are read, and that it is no covariate."""

from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.errors import OptionError
from dr_engine.conventions.journal import Journal
from dr_engine.sql.cohort.endings import StatusCodes, read_codes
from dr_engine.sql.cohort.faults import Fault, refuse_faults
from dr_engine.sql.cohort.needs import Needs
from dr_engine.sql.cohort.record_checks import CheckedRecords
from dr_engine.sql.cohort.records import Records
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.sources.source import Source


def status_codes(executor: Executor, records: CheckedRecords, options: DataOptions, needs: Needs) -> StatusCodes:
    if "status" not in records.names:
        if options.cause or options.censored:
            raise OptionError("--cause and --censored have no meaning without a --status column.")
        return StatusCodes([1.0], ["implied"], ["event"])
    values = sorted(records.tally.status.unique().tolist())
    codes = read_codes(values, records.value_labels["status"], options, needs.informative, executor.journal)
    events = [value for value, role in zip(values, codes.roles, strict=True) if role != "censored"]
    if options.closing_date and events:
        table = records.table
        problem = f"Column {options.time!r} has no date for an event"
        remedy = "The closing date ends censored follow-up only. Fill in the event's date."
        fault = Fault(table.closed & table.status.isin(events), problem, remedy)
        refuse_faults(executor, "Check the closing date", table, [fault])
    return codes


def warn_of_outcome_as_covariate(journal: Journal, source: Source, records: Records, needs: Needs) -> None:
    for key, meaning in (("exit", "the exit time"), ("status", "the status")):
        outcome = source.matches(records.names[key]) if key in records.names else None
        for name in filter(None, (*needs.covariates, *needs.labels, needs.group)):
            if source.matches(name) == outcome:
                journal.warn(
                    f"Column {name!r} is {meaning}, which is known only when follow-up ends. As a covariate or group "
                    "it predicts the outcome from itself, and the estimates mean nothing. Take it out."
                )
