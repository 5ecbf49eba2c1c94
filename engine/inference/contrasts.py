"""Estimates by group with their differences and ratios, under analytic or bootstrap uncertainty."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from dr_engine.inference.intervals import Estimate, critical_value, percentile, settled, wald
from dr_engine.results.findings import Rows
from dr_engine.sql.cohort.endings import names_code
from dr_engine.sql.errors import OptionError, listing, suggestion
from dr_engine.sql.journal import Journal

PROBABILITIES = ("risk", "survival", "conditional_survival")


def reference_position(reference: str | None, names: Sequence[str], codes: Sequence[str]) -> int:
    """The reference group, by its name or by the code behind its value label."""
    if reference is None:
        return 0
    if reference in names:
        return names.index(reference)
    matches = [i for i, name in enumerate(names) if names_code(reference, codes[i], name)]
    if len(matches) != 1:
        raise OptionError(f"--reference {reference!r} is not one of {listing(names)}.{suggestion(reference, names)}")
    return matches[0]


@dataclass(frozen=True)
class Grouped:
    """One quantity as (groups, times). `replicates` has a leading axis, and takes over from `variance`.

    `covariance` is each group's with the reference, where the groups are not independent.
    """

    value: np.ndarray
    variance: Any = np.nan
    replicates: np.ndarray | None = None
    covariance: Any = 0.0


@dataclass
class Reporter:
    """Adds rows with their intervals, and keeps count of the replicates that failed."""

    rows: Rows
    level: float
    groups: Sequence[str] = ("",)
    reference: int = 0
    failures: list[tuple[str, str, str, str, float, int, int]] = field(default_factory=list)
    strays: bool = False

    def add(
        self,
        method: str,
        quantity: str,
        value: Any,
        variance: Any,
        replicates: np.ndarray | None,
        *,
        scale: str = "plain",
        test: bool = False,
        clip: bool = False,
        group: str = "",
        term: str = "",
        time: Any = np.nan,
    ) -> Estimate:
        """`clip` keeps an analytic interval within [0, 1], for an estimator that cannot leave it."""
        if quantity in PROBABILITIES:
            value, variance, replicates = _without_noise(value, variance, replicates)
        if replicates is None:
            std_error = np.sqrt(np.maximum(variance, 0))
            estimate = wald(value, std_error, critical_value(self.level), scale, test=test)
            if clip:
                estimate = replace(estimate, lower=estimate.lower.clip(0, 1), upper=estimate.upper.clip(0, 1))
        else:
            estimate = percentile(value, replicates, self.level, scale, test=test)
            self.strays |= quantity in PROBABILITIES and bool(
                np.any((estimate.lower < -0.05) | (estimate.upper > 1.05))
            )
            failed = np.where(np.isnan(value), 0, (~np.isfinite(replicates)).sum(0))
            for when, count in zip(*map(np.atleast_1d, np.broadcast_arrays(time, failed)), strict=True):
                if count:
                    self.failures.append((method, quantity, group, term, when, int(count), len(replicates)))
        self.rows.add(method, quantity, estimate, group=group, term=term, time=time)
        return estimate

    def by_group(
        self, method: str, quantity: str, grouped: Grouped, time: Any, scale: str = "plain", term: str = ""
    ) -> list[Estimate]:
        variance = np.broadcast_to(grouped.variance, grouped.value.shape)
        return [
            self.add(
                method,
                quantity,
                grouped.value[g],
                variance[g],
                None if grouped.replicates is None else grouped.replicates[:, g],
                scale=scale,
                group=name,
                term=term,
                time=time,
            )
            for g, name in enumerate(self.groups)
        ]

    def contrasts(
        self, method: str, quantity: str, grouped: Grouped, time: Any, *, ratio: bool = True, term: str = ""
    ) -> None:
        """Each group against the reference, by the delta method or replicate by replicate."""
        r, value, draws = self.reference, grouped.value, grouped.replicates
        variance, covariance = (np.broadcast_to(each, value.shape) for each in (grouped.variance, grouped.covariance))
        if quantity in PROBABILITIES:
            value, variance, draws = _without_noise(value, variance, draws)
        for kind in ("difference", "ratio")[: 1 + ratio]:
            compare = _difference if kind == "difference" else np.divide
            for g in (g for g in range(len(self.groups)) if g != r):
                contrast = compare(value[g], value[r])
                own, other = (1, -1) if kind == "difference" else (1 / value[r], -contrast / value[r])
                self.add(
                    method,
                    f"{quantity}_{kind}",
                    np.where(np.isinf(contrast), np.nan, contrast),
                    np.where(
                        (kind == "ratio") & (contrast <= 0),
                        np.nan,
                        own**2 * variance[g] + other**2 * variance[r] + 2 * own * other * covariance[g],
                    ),
                    None if draws is None else compare(draws[:, g], draws[:, r]),
                    scale="plain" if kind == "difference" else "log",
                    test=True,
                    group=f"{self.groups[g]} vs {self.groups[r]}",
                    term=term,
                    time=time,
                )

    def report_failures(self, journal: Journal, diagnostics: dict[str, pd.DataFrame]) -> None:
        if self.strays:
            journal.warn("A bootstrap interval reaches well outside [0, 1]: some replicates have extreme weights.")
        if not self.failures:
            return
        columns = ["method", "quantity", "group", "term", "time", "failed", "replicates"]
        diagnostics["failed_replicates"] = table = pd.DataFrame(self.failures, columns=columns)
        worst = table.loc[table.failed.idxmax()]
        where = listing(part for part in (worst.method, worst.quantity, worst.group, worst.term) if part)
        journal.warn(
            f"Up to {worst.failed} of {worst.replicates} bootstrap replicates failed for an estimate ({where}): "
            "the resample had no event in a group, follow-up ended too early, or a fit did not converge. "
            "Undefined values are left out of that interval, and infinite ones keep their rank."
        )


def _without_noise(value: Any, variance: Any, replicates: np.ndarray | None) -> tuple[Any, Any, np.ndarray | None]:
    """Rounding error in a probability of 0 or 1 must not be tested, or divided by, as if it were data."""
    value = settled(value)
    variance = np.where(np.isin(value, (0, 1)) & (variance < 1e-14), 0.0, variance)
    return value, variance, None if replicates is None else settled(replicates)


def _difference(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.where(np.abs(one - other) <= 1e-12 * np.abs(other), 0.0, one - other)


def warn_of_zero_reference(journal: Journal, risks: np.ndarray, reference: int) -> None:
    """`risks` is (groups, times)."""
    if len(risks) > 1 and (settled(risks[reference]) == 0).any():
        journal.warn("The reference group's risk is 0 at some time, so the risk ratio is empty there.")


def interval_fact(level: float, bootstrap: int, seed: int, analytic: str) -> tuple[str, str]:
    """How the intervals were made, for the heading of a result."""
    how = f"percentiles of {bootstrap:,} bootstrap replicates, all refitted (seed {seed})" if bootstrap else analytic
    return "Intervals", f"{100 * level:g}%, {how}"
