"""From each group's summaries to result rows, with the contrasts between groups."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dr_engine.analyses.curve.summaries import Summary
from dr_engine.inference.contrasts import Grouped
from dr_engine.inference.intervals import Estimate
from dr_engine.results.reporter import PROBABILITIES, Reporter


def report(
    reporter: Reporter,
    by_group: Sequence[Sequence[Summary]],
    replicates: Sequence[Sequence[np.ndarray]] | None = None,
    *,
    shared_times: bool,
    covariance: Callable[[Sequence[Summary]], Any] = lambda _: 0.0,
) -> None:
    """`replicates[g][i]` is (replicates, times) for the i-th summary of group g.

    `covariance` gives each group's with the reference, from the groups' summaries of one quantity.
    """
    for i, same in enumerate(zip(*by_group, strict=True)):
        first = same[0]
        draws = [None if replicates is None else replicates[g][i] for g in range(len(same))]
        for group, summary, drawn in zip(reporter.groups, same, draws, strict=True):
            _add(reporter, group, summary, drawn)
        if len(same) > 1 and (first.quantity == "rmst" or (shared_times and first.quantity in ("risk", "survival"))):
            variance = np.array([each.variance for each in same])
            stacked = None if replicates is None else np.stack([each[i] for each in replicates], 1)
            value = np.array([each.value for each in same])
            eventless = {"risk": value == 0, "survival": value == 1, "rmst": np.array([e.eventless for e in same])}
            exhausted = {"risk": value == 1, "survival": value == 0}.get(first.quantity, False)
            grouped = Grouped(value, variance, stacked, covariance(same), eventless[first.quantity], exhausted)
            if first.quantity != "survival":
                reporter.contrasts(
                    first.method, first.quantity, grouped, first.time, ratio=not first.signed, term=first.term
                )
            elif first.method != "aalen-johansen":
                risk = replace(grouped, value=1 - value, replicates=None if stacked is None else 1 - stacked)
                reporter.contrasts(first.method, "risk", risk, first.time)


def _add(reporter: Reporter, group: str, summary: Summary, drawn: np.ndarray | None) -> None:
    method, quantity, time, term = summary.method, summary.quantity, summary.time, summary.term
    if summary.variance is None or (summary.bounds and drawn is None):
        value = Estimate(summary.value, np.nan, *(summary.bounds or ()))
        reporter.rows.add(method, quantity, value, group=group, term=term, time=time)
        return
    if summary.bounds and drawn is not None:
        drawn = np.where(np.isnan(drawn), np.inf, drawn)  # a quantile that is not reached is later than all
    estimate = reporter.add(
        method,
        quantity,
        summary.value,
        summary.variance,
        drawn,
        scale=summary.scale,
        clip=quantity in PROBABILITIES,
        group=group,
        term=term,
        time=time,
    )
    if quantity == "survival" and method != "aalen-johansen":
        reporter.rows.add(method, "risk", estimate.complement(), group=group, time=time)
