"""A life table from a table of counts, with a row for each interval."""

import ibis
import numpy as np
import pandas as pd

from dr_engine.analyses.curve import curve_findings
from dr_engine.analyses.curve.curve_findings import report
from dr_engine.analyses.curve.curve_summaries import life_table_summaries
from dr_engine.analyses.curve.options import CurveOptions
from dr_engine.conventions.disclosure import min_cell
from dr_engine.conventions.errors import DataError, OptionError, counted
from dr_engine.conventions.times import later, same_time
from dr_engine.results.figures import Curves
from dr_engine.results.findings import Comparison, Events, Findings
from dr_engine.results.reporter import Reporter
from dr_engine.sql.cohort.cohort import ExitType
from dr_engine.sql.cohort.groups import group_columns, with_group
from dr_engine.sql.cohort.mistakes import check_idle_options
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.sources.columns import read_columns
from dr_engine.sql.sources.source import Source, Wanted

_MOST_ROWS = 1_000_000


def analyse_counts(executor: Executor, source: Source, options: CurveOptions) -> Findings:
    keys = ("time", "events", "withdrawals", "entering", "start")
    names = {key: getattr(options, key) for key in keys if getattr(options, key)}
    by = group_columns(source, options.group)
    wanted = {key: Wanted(name, "number", f"--{key}") for key, name in names.items()} | by
    typed = read_columns(executor, source, wanted, options)
    check_idle_options(executor.journal, options, typed.applicable)
    rows, grouping = with_group(executor, typed.table.mutate(row=ibis.row_number()), by, typed.declared)
    table = executor.fetch("Read the counts", rows.order_by("row").limit(_MOST_ROWS + 1))
    if not 0 < len(table) <= _MOST_ROWS:
        raise DataError(f"A table of counts needs from 1 to {_MOST_ROWS:,} rows. For subjects, use --intervals.")
    for key, each in wanted.items():
        bad = table[key].isna() if key in by else ~(np.isfinite(table[key]) & (table[key] >= 0))
        _refuse(table, bad, f"Column {each.name!r} is missing, negative or infinite")
    if not options.entering:
        executor.journal.note("Without --entering, everyone is taken to be among the events and withdrawals.")

    table = table if by else table.assign(group="")
    values = grouping.declared.in_order(table.group.unique().tolist())
    parts = [_checked(table[table.group == value].sort_values("time"), options) for value in values]
    if small := [value for value, part in zip(values, parts, strict=True) if part.entering.iloc[0] < min_cell()]:
        if len(small) == len(values):
            raise DataError(f"No group has the {min_cell()} subjects that --min-cell needs. Merge groups.")
        executor.journal.warn(
            f"--min-cell leaves out the groups that under {min_cell()} enter. To keep them, merge them."
        )
        parts = [part for value, part in zip(values, parts, strict=True) if value not in small]
        values, table = [value for value in values if value not in small], table[~table.group.isin(small)]
    groups = grouping.names_of(values)
    by_group = [
        life_table_summaries(options, *(part[key].to_numpy() for key in ("time", "entering", "events", "withdrawals")))
        for part in parts
    ]
    totals = table[["events", "withdrawals"]].sum().round().astype(int)
    exit_types = [
        ExitType(names["events"], None, "event", totals.events),
        ExitType(names["withdrawals"], None, "censored", totals.withdrawals),
    ]
    flow = [("Intervals read", len(table)), ("Subjects analysed", round(sum(part.entering.iloc[0] for part in parts)))]
    findings = Findings("What share survives to the end of each interval?", flow, exit_types, "life-table")
    findings.comparison = Comparison(options.group or "", groups, grouping.codes_of(values))
    for group, part in zip(groups, parts, strict=True):
        findings.events["", group, ""] = [Events(part.time.to_numpy(), part.events.to_numpy())]
    curve_findings.add_methods(findings, options, ["life-table"])
    report(Reporter(findings.rows, options.level, groups), by_group, shared_times=False)
    lines = [
        curve_findings.line_of(group, summaries[0], options, 0.0)
        for group, summaries in zip(groups, by_group, strict=True)
    ]
    findings.figures["life-table"] = Curves("Life table", options.time_label, "Survival", lines, "points")
    return findings


def _checked(part: pd.DataFrame, options: CurveOptions) -> pd.DataFrame:
    leaving, previous = part.events + part.withdrawals, part.time.shift()
    _refuse(part, previous.notna() & ~later(part.time, previous), "An interval appears twice (is --group missing?)")
    if options.start:
        _refuse(part, later(part.start, previous) | later(previous, part.start), "Intervals overlap or leave a gap")
    check_interval_ends(part.time.to_numpy(), options)
    if not options.entering:
        return part.assign(entering=leaving[::-1].cumsum()[::-1])
    _refuse(part, later(leaving, part.entering), "More leave an interval than enter it")
    remaining = (part.entering - leaving).shift()
    _refuse(part, (remaining - part.entering).abs() > 1e-6, "The number entering is not what the interval before left")
    return part


def check_interval_ends(ends: np.ndarray, options: CurveOptions) -> None:
    for time in options.at:
        if not same_time(ends, time).any():
            raise OptionError(f"--at {time:g} is not the end of a life-table interval. Use one, or leave --at out.")


def _refuse(table: pd.DataFrame, bad: pd.Series, problem: str) -> None:
    if bad.any():
        raise DataError(
            f"{problem}: {counted(bad.sum(), 'row')}, for example row {table.index[bad][0] + 1}. Correct the table."
        )
