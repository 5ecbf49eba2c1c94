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

    `covariance` is each group's with the reference, where the groups are not independent. `eventless` marks the
    groups that have had no event by each time.
    """

    value: np.ndarray
    variance: Any = np.nan
    replicates: np.ndarray | None = None
    covariance: Any = 0.0
    eventless: Any = False


@dataclass
class Reporter:
    """Adds rows with their intervals, and keeps what `warn` has to say of them."""

    rows: Rows
    level: float
    groups: Sequence[str] = ("",)
    reference: int = 0
    failures: list[tuple[str, str, str, str, float, int, int]] = field(default_factory=list)
    strays: bool = False
    zero_reference: bool = False
    unsupported: dict[tuple[str, str, bool], float] = field(default_factory=dict)  # group, term, eventless: last time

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
        withheld: Any = False,
    ) -> Estimate:
        """`clip` keeps an analytic interval within [0, 1], for an estimator that cannot leave it.

        Where `withheld`, the estimate has no interval or test.
        """
        if quantity in PROBABILITIES:
            value, variance, replicates = _without_noise(value, variance, replicates)
        if np.any(withheld):
            variance = np.where(withheld, np.nan, variance)
            replicates = None if replicates is None else np.where(withheld, np.nan, replicates)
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
            failed = np.where(np.isnan(value) | withheld, 0, (~np.isfinite(replicates)).sum(0))
            for when, count in zip(*map(np.atleast_1d, np.broadcast_arrays(time, failed)), strict=True):
                if count:
                    self.failures.append((method, quantity, group, term, when, int(count), len(replicates)))
        self.rows.add(method, quantity, estimate, group=group, term=term, time=time)
        return estimate

    def by_group(
        self, method: str, quantity: str, grouped: Grouped, time: Any, scale: str = "plain", term: str = ""
    ) -> list[Estimate]:
        grouped = _settled(grouped, quantity)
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
        grouped, r = _settled(grouped, quantity), self.reference
        value, draws = grouped.value, grouped.replicates
        variance, covariance = (np.broadcast_to(each, value.shape) for each in (grouped.variance, grouped.covariance))
        others = [g for g in range(len(self.groups)) if g != r]
        withheld = {g: self.unsupported_contrast(grouped, g, time, term) for g in others}
        for g in others:
            self.add(
                method,
                f"{quantity}_difference",
                _difference(value[g], value[r]),
                variance[g] + variance[r] - 2 * covariance[g],
                None if draws is None else _difference(draws[:, g], draws[:, r]),
                test=True,
                group=f"{self.groups[g]} vs {self.groups[r]}",
                term=term,
                time=time,
                withheld=withheld[g],
            )
        for g in others if ratio else ():
            self.zero_reference |= quantity == "risk" and bool((value[r] <= 0).any())
            quotient = np.where(value[r] > 0, value[g] / value[r], np.nan)
            spread = (variance[g] + quotient**2 * variance[r] - 2 * quotient * covariance[g]) / value[r] ** 2
            # A replicate's risk below 0 ranks with those at 0; as it is, it would turn the ratio's sign.
            self.add(
                method,
                f"{quantity}_ratio",
                quotient,
                np.where(quotient > 0, spread, np.nan),
                None if draws is None else np.maximum(draws[:, g], 0) / (np.maximum(draws[:, r], 0) + 0.0),
                scale="log",
                test=True,
                group=f"{self.groups[g]} vs {self.groups[r]}",
                term=term,
                time=time,
                withheld=withheld[g],
            )

    def unsupported_contrast(self, grouped: Grouped, g: int, time: Any, term: str = "") -> np.ndarray:
        """Where a contrast would take a group's estimate for certain, only because its subjects do not differ."""
        value, pair = grouped.value, [g, self.reference]
        variance = grouped.variance
        if grouped.replicates is not None:
            variance = np.ma.masked_invalid(grouped.replicates).var(0).filled(np.nan)
        eventless = np.broadcast_to(grouped.eventless, value.shape) & ~np.isnan(value[pair]).any(0)
        alike = (variance <= 1e-20 * value**2) & (np.abs(_difference(*value[pair])) > 0) & ~eventless
        for cells, is_eventless in ((eventless, True), (alike, False)):
            for each in (each for each in pair if cells[each].any()):
                key, last = (self.groups[each], term, is_eventless), np.asarray(time)[cells[each]].max()
                self.unsupported[key] = max(last, self.unsupported.get(key, last))
        return (eventless | alike)[pair].any(0)

    def warn(self, journal: Journal, diagnostics: dict[str, pd.DataFrame]) -> None:
        for is_eventless in (True, False):
            groups = [
                f"{group} ({f'status {term}, ' if term else ''}by time {time:g})"
                for (group, term, kind), time in self.unsupported.items()
                if kind == is_eventless
            ]
            if groups:
                cause = "There is no event" if is_eventless else "Every subject has the same outcome"
                journal.warn(
                    f"{cause} in group {listing(groups)}. The data cannot show how uncertain such a group's estimate "
                    "is, whatever its own interval says, so its contrasts have no interval or p-value there."
                )
        if self.zero_reference:
            journal.warn("The reference group's risk is 0 at some time, so the risk ratio is empty there.")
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


def _settled(grouped: Grouped, quantity: str) -> Grouped:
    """Without events, a model's risk stops just short of 0, wherever its fit stopped. That is no risk to divide by."""
    if quantity not in PROBABILITIES:
        return grouped
    value, replicates = (
        np.where(grouped.eventless & (np.abs(grouped.value) < 1e-7), 0, grouped.value),
        grouped.replicates,
    )
    if replicates is not None:
        replicates = np.where(np.abs(replicates) < 1e-4 * np.abs(value), 0, replicates)
    value, variance, replicates = _without_noise(value, grouped.variance, replicates)
    return replace(grouped, value=value, variance=variance, replicates=replicates)


def _without_noise(value: Any, variance: Any, replicates: np.ndarray | None) -> tuple[Any, Any, np.ndarray | None]:
    """Rounding error in a probability of 0 or 1 must not be tested, or divided by, as if it were data."""
    value = settled(value)
    variance = np.where(np.isin(value, (0, 1)) & (variance < 1e-14), 0.0, variance)
    return value, variance, None if replicates is None else settled(replicates)


def _difference(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.where(np.abs(one - other) <= 1e-12 * np.abs(other), 0.0, one - other)


def interval_fact(level: float, bootstrap: int, seed: int, analytic: str) -> tuple[str, str]:
    """How the intervals were made, for the heading of a result."""
    how = f"percentiles of {bootstrap:,} bootstrap replicates, all refitted (seed {seed})" if bootstrap else analytic
    return "Intervals", f"{100 * level:g}%, {how}"
