"""The rows of the main table under our own column names, selected and put on one time scale."""

from dataclasses import dataclass

import ibis
from ibis import Table, Value

from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.errors import OptionError, counted
from dr_engine.sql.cohort.covariates import Covariates
from dr_engine.sql.cohort.needs import Needs, Shape
from dr_engine.sql.cohort.selection import Selection
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.sources.columns import read_columns
from dr_engine.sql.sources.dates import SECONDS_PER_UNIT, parse_date
from dr_engine.sql.sources.source import Source
from dr_engine.sql.sources.wanted import Kind, Wanted


@dataclass(frozen=True)
class Records:
    """`table` has id, entry, exit, status, group, and the columns that `names` lists by key.

    Without an id column, `id` is the row's number. With dates, `origin` holds time zero in seconds. `excluded`
    counts the subjects whom --where leaves out. An empty cell in one of `carried` keeps the earlier row's value.
    """

    table: Table
    names: dict[str, str]
    value_labels: dict[str, dict[float, str]]
    excluded: int
    carried: set[str]

    @property
    def has_id(self) -> bool:
        return "id" in self.names

    @property
    def several_rows(self) -> bool:
        return self.has_id and "entry" in self.names


def read_records(
    executor: Executor, source: Source, options: DataOptions, needs: Needs, covariates: Covariates
) -> Records:
    own = covariates.in_subjects | covariates.twins
    wanted = _wanted(source, options, needs) | own
    names = {key: column.name for key, column in wanted.items()}
    several_rows = "id" in names and "entry" in names
    selection = Selection(options.where) if options.where else None
    typed = read_columns(executor, source, wanted | (selection.wanted() if selection else {}), options)
    absent = {"id": ibis.row_number() + 1, "entry": 0.0, "status": 1.0, "group": 0.0}
    table = typed.table.mutate(**{key: _constant(value) for key, value in absent.items() if key not in wanted})
    table, excluded = selection.apply(executor, typed, table, several_rows) if selection else (table, 0)
    if options.origin:
        table = _elapsed(executor, table, names, options)
    carried = set(own) if several_rows and needs.shape is Shape.HISTORY else set()
    return Records(table, names, typed.value_labels, excluded, carried)


def _constant(value: Value | float) -> Value:
    # A bare literal in GROUP BY would be read as a column's position.
    return ibis.literal(value).cast("float64") if isinstance(value, float) else value


def _wanted(source: Source, options: DataOptions, needs: Needs) -> dict[str, Wanted]:
    time: Kind = "date" if options.origin else "number"
    wanted = {"exit": Wanted(options.time, time, "--time")}
    if not needs.window or options.is_set("status") or source.matches(options.status):
        wanted["status"] = Wanted(options.status, "label", "--status")
    if options.id or options.has_visits or source.matches("id"):
        wanted["id"] = Wanted(options.id or "id", "id", "--id")
    if options.start:
        wanted["entry"] = Wanted(options.start, time, "--start")
    if options.origin:
        wanted["origin"] = Wanted(options.origin, "date", "--origin")
    if needs.group:
        wanted["group"] = Wanted(needs.group, "label", "--group")
    if needs.cluster:
        wanted["cluster"] = Wanted(needs.cluster, "id", "--cluster")
    if needs.weights:
        wanted["weight"] = Wanted(needs.weights, "number", "--weights")
    if needs.window:
        wanted["window"] = Wanted(needs.window, time, "--truncation")
    return wanted


def _elapsed(executor: Executor, table: Table, names: dict[str, str], options: DataOptions) -> Table:
    """Dates as time since the origin. `closed` marks the rows that the closing date ends."""
    if options.closing_date:
        closing = parse_date(options.closing_date, "dmy")
        if closing is None or not options.closing_date[:4].isdigit():
            raise OptionError(f"--closing-date needs a date such as 2020-12-31, not {options.closing_date!r}.")
        counts = table.aggregate(closed=table.exit.isnull().sum(), beyond=(table.exit > closing).sum())
        found = executor.row("Apply the closing date", counts)
        executor.journal.note(f"The closing date ends follow-up for {counted(found['closed'] or 0, 'subject')}.")
        if found["beyond"]:
            executor.journal.warn(
                f"An exit date is after the closing date in {counted(found['beyond'], 'row')}; it is used as it is."
            )
        table = table.mutate(closed=table.exit.isnull(), exit=table.exit.fill_null(closing))
    dated = [key for key in ("entry", "exit", "window") if key in names]
    return table.mutate(**{key: (table[key] - table.origin) / SECONDS_PER_UNIT[options.unit] for key in dated})
