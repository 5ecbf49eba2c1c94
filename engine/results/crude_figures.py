"""The crude figures of each group: its events, person-time and reasons for leaving, and its rates.

rate = events / person-time

For independent people the interval is the exact Poisson one, and a ratio's is the exact binomial one, given the two
groups' events together. Otherwise a rate's variance is the sum of (events - rate x time)^2 over subjects or clusters,
divided by the squared person-time, and the intervals are on the log scale.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from ibis import Table

from dr_engine.inference.contrasts import Grouped, ratio_of
from dr_engine.inference.intervals import Estimate
from dr_engine.results.findings import CRUDE, Findings
from dr_engine.results.reporter import Reporter
from dr_engine.sql.cohort.cohort import CONTINUES
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.person_time import NO_HORIZON, rate_totals, residual_products, to_each_horizon
from dr_engine.sql.units import DEVIATED

_COLUMNS = {"event": "events", "competing": "competing", "censored": "censored"}


def add_follow_up(
    findings: Findings,
    exits: pd.DataFrame,
    horizon: float,
    *,
    groups: Sequence[str] = (),
    clones: bool = False,
    one_row_each: bool = True,
) -> None:
    """From `exits_by`, whose `groups` are by default those compared. Codes that share a role get a table of their own.

    Unless there is `one_row_each`, a row that ends nothing need not be anyone's last, so those are not counted.
    """
    groups, exit_types = list(groups or findings.comparison.groups), findings.exit_types
    time = horizon if horizon < NO_HORIZON else np.nan

    def total(column: str, codes: Sequence[int] | None = None) -> np.ndarray:
        selected = exits if codes is None else exits[exits.exit_type.isin(codes)]
        sums = np.bincount(selected.group.to_numpy(int), selected[column].to_numpy(float), len(groups))
        return np.rint(sums).astype(int) if column == "people" else sums

    roles = {name: [e for e, each in enumerate(exit_types) if each.role == role] for role, name in _COLUMNS.items()}
    ways = roles | ({"deviated": [DEVIATED]} if clones else {}) | {"completed": [CONTINUES]}
    columns = {
        "group": np.array(groups, object),
        "time": time,
        "followed": total("people"),
        "person_time": total("person_time"),
    }
    table = pd.DataFrame(columns | {way: total("people", selected) for way, selected in ways.items()})
    findings.diagnostics["follow_up"] = table if one_row_each else table.drop(columns=["followed", "completed"])
    if max(map(len, roles.values())) > 1:
        counts = np.array([total("people", [e]) for e in range(len(exit_types))])
        findings.diagnostics["reasons_for_leaving"] = pd.DataFrame(
            [
                (group, each.code, each.role, counts[e, g])
                for g, group in enumerate(groups)
                for e, each in enumerate(exit_types)
            ],
            columns=["group", "status", "read_as", "count"],
        )


def report_rates(
    executor: Executor,
    findings: Findings,
    reporter: Reporter,
    rows: Table,
    events: list[int],
    at: Sequence[float],
    *,
    independent: bool,
) -> None:
    """Up to each time in `at`; without any, over all of follow-up."""
    rows = to_each_horizon(executor, rows, events, at or [NO_HORIZON])
    totals, times, r = rate_totals(executor, rows), np.array(at or [np.nan]), reporter.reference

    def by_group(table: pd.DataFrame, column: str) -> np.ndarray:
        values = np.zeros((len(reporter.groups), len(times)))
        values[table.group.to_numpy(int), table.position.to_numpy(int)] = table[column]
        return values

    count, time = by_group(totals, "events"), by_group(totals, "time")
    time = np.where(time > 0, time, np.nan)
    contrasts = {g: reporter.against_reference(g) for g in range(len(reporter.groups)) if g != r}
    if independent:
        for g, name in enumerate(reporter.groups):
            reporter.rows.add(CRUDE, "rate", exact_rate(count[g], time[g], reporter.level), group=name, time=times)
        for g, name in contrasts.items():
            ratio = exact_ratio(count[g], count[r], time[g] / time[r], reporter.level)
            reporter.rows.add(CRUDE, "rate_ratio", ratio, group=name, time=times)
    else:
        products = residual_products(executor, rows, totals, r)
        variance = np.where(count > 0, by_group(products, "squares") / time**2, np.nan)
        rates = Grouped(count / time, variance, None, by_group(products, "with_reference") / (time * time[r]))
        reporter.by_group(CRUDE, "rate", rates, times, "log")
        for g, name in contrasts.items():
            rate_ratio = ratio_of(rates, g, r)
            reporter.add(
                CRUDE,
                "rate_ratio",
                rate_ratio.value,
                rate_ratio.variance,
                None,
                scale="log",
                test=True,
                group=name,
                time=times,
            )
    intervals = "exact Poisson intervals" if independent else "intervals from a robust variance"
    findings.methods.append(f"Crude rates were events over person-time, with {intervals}.")


def exact_rate(events: np.ndarray, time: np.ndarray, level: float) -> Estimate:
    from scipy.special import gammaincinv

    tail = (1 - level) / 2
    lower, upper = np.where(events > 0, gammaincinv(events, tail), 0), gammaincinv(events + 1, 1 - tail)
    return Estimate(events / time, np.sqrt(events) / time, lower / time, upper / time)


def exact_ratio(compared: np.ndarray, other: np.ndarray, time_ratio: np.ndarray, level: float) -> Estimate:
    """Clopper and Pearson's limits for the group's share of the events, as odds. The p-value agrees with them."""
    from scipy.special import betainc, betaincinv

    tail, expected = (1 - level) / 2, time_ratio / (1 + time_ratio)
    shares = np.where(compared > 0, betaincinv(compared, other + 1, tail), 0), betaincinv(compared + 1, other, 1 - tail)
    lower, upper = (np.where(other > 0, share / (1 - share) / time_ratio, np.nan) for share in shares)
    at_least = np.where(compared > 0, betainc(compared, other + 1, expected), 1)
    p_value = np.minimum(1, 2 * np.minimum(at_least, 1 - betainc(compared + 1, other, expected)))
    ratio = np.where(other > 0, compared / other / time_ratio, np.nan)
    return Estimate(
        ratio, ratio * np.sqrt(1 / compared + 1 / other), lower, upper, np.where(other > 0, p_value, np.nan)
    )
