"""The rows of the main table under our own column names, selected and put on one time scale."""

from dataclasses import dataclass

import ibis
from ibis import Table, Value

from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.errors import DataError
from dr_engine.sql.cohort import exits
from dr_engine.sql.cohort.cohort import Needs, Shape
from dr_engine.sql.cohort.continuing import Continuing
from dr_engine.sql.cohort.covariate_tables import Covariates
from dr_engine.sql.cohort.elapsed import closed_by_date, with_elapsed, without_placeholders
from dr_engine.sql.cohort.groups import Grouping, group_columns, with_group
from dr_engine.sql.cohort.padding import without_padding
from dr_engine.sql.cohort.selection import selections_of
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import SQL
from dr_engine.sql.sources.columns import Typed, read_columns
from dr_engine.sql.sources.source import COVARIATE, DAY, SECONDS_PER_UNIT, Declared, Kind, Source, Wanted

_DEFAULTS = {"entry": 0.0, "status": 1.0, "group": 0.0}


@dataclass(frozen=True)
class Records:
    """`table` has id, entry, exit, status, group, and the columns that `names` lists by key.

    Without an id column, `id` is the row's number. With dates, `origin` holds time zero in seconds. `excluded`
    counts the subjects whom each criterion of --where leaves out. An empty cell in one of `carried` keeps the earlier
    row's value. `declared` and `applicable` are as in `Typed`. `described` has id, entry and the columns of
    --describe, which are kept apart because they may be missing. `modelled` is as in `Covariates`.
    """

    table: Table
    names: dict[str, str]
    declared: dict[str, Declared]
    applicable: frozenset[str]
    grouping: Grouping
    excluded: list[int]
    carried: set[str]
    described: Table | None
    modelled: set[str]

    @property
    def has_id(self) -> bool:
        return "id" in self.names

    @property
    def several_rows(self) -> bool:
        return self.has_id and "entry" in self.names

    @property
    def constants(self) -> dict[str, Value]:
        """The entry and the group, if no column gives them."""
        return {key: SQL.constant(_DEFAULTS[key]) for key in ("entry", "group") if key not in self.names}


def read_records(
    executor: Executor,
    source: Source,
    options: DataOptions,
    needs: Needs,
    covariates: Covariates,
    described: dict[str, Wanted],
) -> Records:
    of_subjects = covariates.in_subjects | covariates.twins
    groups = group_columns(source, needs.group, has_reference=needs.group == needs.referenced)
    wanted = _follow_up_columns(source, options, needs) | groups | of_subjects
    selections = selections_of(executor, source, options)
    of_criteria = {key: column for each in selections for key, column in each.wanted.items()}
    typed = read_columns(executor, source, wanted | described | of_criteria, options)
    names = _names(wanted, options, needs)
    several_rows = "id" in names and "entry" in names

    table = _with_absent_columns(executor, typed.table, names)
    if options.period_column:
        table = exits.as_intervals(executor, table, options.period_column)
    excluded: list[int] = []
    for each in selections:
        table, count = each.apply(
            executor, typed, table, options, several_rows=several_rows, after_others=bool(excluded)
        )
        excluded.append(count)
    table = _with_exit_and_status(executor, table, wanted, typed, options)
    labels = typed.declared["status"].labels if "status" in wanted else None
    continuing = Continuing(executor, options, needs.informative, labels)
    if several_rows:
        table = without_padding(executor, table, options, continuing, recurs=needs.shape is Shape.RECURRENT)
    if options.closing_date:
        table = closed_by_date(executor, table, options, continuing, several_rows=several_rows)
    elif (options.exits and not options.period_column) or "open" in table.columns:
        exits.require_exits(executor, table, options)
    table = table.drop("open") if "open" in table.columns else table
    table, grouping = with_group(executor, table, groups, typed.declared)
    carried = set(of_subjects) if several_rows and needs.shape is Shape.HISTORY else set()
    apart = None
    if described:  # stored, so that rows that are numbered for want of an id keep their numbers
        table = executor.store("Rows, with the columns to describe", table)
        table, apart = table.drop(*described), table.select("id", "entry", *described)
    modelled = {key for key in of_subjects if key.removesuffix("_twin") in covariates.modelled}
    return Records(table, names, typed.declared, typed.applicable, grouping, excluded, carried, apart, modelled)


def _with_absent_columns(executor: Executor, table: Table, names: dict[str, str]) -> Table:
    if "id" not in names:
        table = executor.numbered(table, "id")
        table = table.mutate(id=table.id + 1)
    # A bare literal in GROUP BY would be read as a column's position.
    absent = {key: SQL.constant(value) for key, value in _DEFAULTS.items() if key not in names}
    return table.mutate(**absent) if absent else table


def _follow_up_columns(source: Source, options: DataOptions, needs: Needs) -> dict[str, Wanted]:
    time: Kind = "date" if options.origin else "number"
    way: Kind = "covariate" if options.period_column else time  # which also reads TRUE and FALSE
    wanted = {f"way{i}": Wanted(name, way, "--exits") for i, name in enumerate(options.exits)}
    if options.period_column:
        wanted["exit"] = Wanted(options.period_column, "number", "--period-column")
    elif not options.exits:
        wanted["exit"] = Wanted(options.time, time, "--time")
    if not options.exits and (not needs.window or options.is_set("status") or source.matches(options.status)):
        wanted["status"] = Wanted(options.status, "label", "--status")
    if options.id or options.has_visits or source.matches("id"):
        wanted["id"] = Wanted(options.id or "id", "id", "--id")
    elif options.period_column:
        raise DataError("--period-column needs to know whose each row is. Name the subjects' column with --id.")
    if options.start:
        wanted["entry"] = Wanted(options.start, time, "--start")
    if options.origin:
        wanted["origin"] = Wanted(options.origin, "date", "--origin")
    if options.by:
        wanted["subgroup"] = Wanted(options.by, "label", "--by")
    if needs.cluster:
        wanted["cluster"] = Wanted(needs.cluster, "id", "--cluster")
    if needs.weights:
        wanted["weight"] = Wanted(needs.weights, "number", "--weights")
    if needs.window:
        wanted["window"] = Wanted(needs.window, time, "--truncation")
    return wanted


def _names(wanted: dict[str, Wanted], options: DataOptions, needs: Needs) -> dict[str, str]:
    """The user's name for each column of the finished records."""
    names = {key: each.name for key, each in wanted.items() if each.purpose != "--exits"}
    if options.exits:
        names = dict.fromkeys(("exit", "status"), ",".join(options.exits)) | names
    if options.period_column:
        names["entry"] = options.period_column
    if needs.group:
        names["group"] = needs.group
    return names


def _with_exit_and_status(
    executor: Executor, table: Table, wanted: dict[str, Wanted], typed: Typed, options: DataOptions
) -> Table:
    ways = {key: each.name for key, each in wanted.items() if each.purpose == "--exits"}
    if options.period_column:
        return exits.first_indicator(executor, table, ways) if ways else table
    if options.origin:
        # A duration is a time since the origin already. A date that a condition compares stays on the calendar.
        times = {key: each for key, each in wanted.items() if each.kind == "date" and each.purpose != COVARIATE}
        dates = {key: each.name for key, each in times.items() if not typed.declared[key].tick}
        if "origin" not in dates:
            raise DataError(f"--origin needs dates, but column {options.origin!r} holds durations. Leave it out.")
        table = _from_dates(executor, table, dates, list(ways) or ["exit"], options)
    elif ways:
        exits.refuse_indicators(executor, table, ways)
    return exits.first_exit(table, ways) if ways else table


def _from_dates(
    executor: Executor, table: Table, dates: dict[str, str], ends: list[str], options: DataOptions
) -> Table:
    """`ends` are the columns that end follow-up. For a closing date, `clock` keeps the first of them as a date."""
    dated = [key for key in ends if key in dates]
    table = without_placeholders(executor, table, dates, dated)
    if len(dated) > 1:
        table = exits.with_same_day_ties(table, dated)
    if options.closing_date:
        clocks = [table[k] if k in dates else table.origin + table[k] * SECONDS_PER_UNIT[options.unit] for k in ends]
        table = table.mutate(clock=ibis.least(*clocks) if len(clocks) > 1 else clocks[0])
    others = {key: dates[key] for key in dates if key != "origin"}
    # A plain date on the day of a timed origin is not before it.
    midnight = (table.origin / DAY).floor().cast("float64") * DAY
    table = table.mutate(**{f"{key}_at_origin": table[key] == midnight for key in others}) if others else table
    table = with_elapsed(executor, table, others, options)
    times = {key: ibis.ifelse(table[f"{key}_at_origin"], ibis.greatest(table[key], 0.0), table[key]) for key in others}
    return table.mutate(**times).drop(*(f"{key}_at_origin" for key in others)) if others else table
