"""The baseline at covariates of 0: H0(t), the sum of the jumps up to t, and exp(-H0(t))."""

import numpy as np

from dr_engine.analyses.cox.estimation import Solved
from dr_engine.analyses.cox.layout import Layout, last_exits, reported_times
from dr_engine.analyses.cox.options import CoxOptions
from dr_engine.conventions.disclosure import from_data
from dr_engine.conventions.times import later, reached
from dr_engine.results.findings import Findings
from dr_engine.sql.execution.executor import Executor

_MOST_BASELINES = 12


def report_baselines(
    executor: Executor,
    findings: Findings,
    layout: Layout,
    solutions: list[Solved],
    names: list[str],
    options: CoxOptions,
) -> None:
    """`names` are the strata's."""
    model, journal = layout.model, executor.journal
    if len(model.strata) > _MOST_BASELINES and not (options.at or options.baseline):
        journal.note("With so many strata, the baseline is reported only for --at or --baseline.")
        return
    last = last_exits(executor, layout)
    grid = reported_times(layout, last, options)
    if options.at and later(grid, last.min()).any():
        journal.warn(
            f"Follow-up ends at {from_data(last.min(), 'g')}{' in a stratum' if len(last) > 1 else ''}; the baseline "
            "beyond it is empty."
        )
    for solved in solutions if options.at or options.baseline else solutions[:1]:
        times, method, group = solved.point.times, solved.method, solved.group
        shift = float(solved.point.coefficients[0] @ model.risk.centres)
        if abs(shift) > 300:
            journal.note("The baseline is left out: covariates of 0 are too far from the data. Centre them to get it.")
            return
        # Under truncation an event counts 1/w(X), which the offset model's own baseline ignores.
        jumps = (
            times.jump * solved.point.tilt[0, times.time_rank] if solved.point.tilt is not None else times.ties.first[0]
        )
        for s, name in enumerate(names):
            span = times.span(0, s)
            when = layout.times[times.time_rank[span] - 1]
            cumulative = np.append(0, np.cumsum(jumps[span])) * np.exp(-shift)
            on_grid = np.where(later(grid, last[s]), np.nan, cumulative[reached(when, grid)])
            tables = (
                [(findings.rows, when, cumulative[1:]), (findings.shown, grid, on_grid)]
                if findings.shown
                else [(findings.rows, grid, on_grid)]
            )
            for table, at, hazard in tables:
                table.add(method, "baseline_cumulative_hazard", hazard, group=group, term=name, time=at)
                table.add(method, "baseline_survival", np.exp(-hazard), group=group, term=name, time=at)
