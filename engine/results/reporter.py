"""Adding estimates to the result table, with their intervals and contrasts, and warning of those that have none."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from dr_engine.conventions.disclosure import WITHHELD
from dr_engine.conventions.errors import OptionError, listing, suggestion
from dr_engine.conventions.journal import Journal
from dr_engine.inference.contrasts import (
    Grouped,
    difference_of,
    ratio_of,
    settled_risks,
    without_noise,
    without_variance,
)
from dr_engine.inference.intervals import Estimate, critical_value, percentile, wald
from dr_engine.results.findings import Rows
from dr_engine.sql.cohort.endings import names_code

PROBABILITIES = ("risk", "survival", "conditional_survival")


def reference_position(
    reference: str | None, names: Sequence[str], codes: Sequence[str], flag: str = "--reference"
) -> int:
    """The reference group, by its name or by the code behind its value label."""
    if reference is None:
        return next((i for i, name in enumerate(names) if not name.startswith(WITHHELD)), 0)
    if reference in names:
        return names.index(reference)
    matches = [i for i, name in enumerate(names) if names_code(reference, codes[i], name)]
    if len(matches) != 1:
        raise OptionError(f"{flag} {reference!r} is not one of {listing(names)}.{suggestion(reference, names)}")
    return matches[0]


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
            value, variance, replicates = without_noise(value, variance, replicates)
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
        grouped = settled_risks(grouped) if quantity in PROBABILITIES else grouped
        variance, withheld = (
            np.broadcast_to(each, grouped.value.shape) for each in (grouped.variance, grouped.withheld)
        )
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
                withheld=withheld[g],
            )
            for g, name in enumerate(self.groups)
        ]

    def contrasts(
        self, method: str, quantity: str, grouped: Grouped, time: Any, *, ratio: bool = True, term: str = ""
    ) -> None:
        """Each group against the reference, by the delta method or replicate by replicate."""
        grouped = settled_risks(grouped) if quantity in PROBABILITIES else grouped
        others = [g for g in range(len(self.groups)) if g != self.reference]
        for kind, contrast_of in (("difference", difference_of), ("ratio", ratio_of))[: 1 + ratio]:
            for g in others:
                contrast = contrast_of(grouped, g, self.reference)
                self.add(
                    method,
                    f"{quantity}_{kind}",
                    contrast.value,
                    contrast.variance,
                    contrast.replicates,
                    scale="plain" if kind == "difference" else "log",
                    test=True,
                    group=f"{self.groups[g]} vs {self.groups[self.reference]}",
                    term=term,
                    time=time,
                    withheld=self.unsupported_contrast(grouped, g, time, term),
                )
        if ratio and others and quantity == "risk":
            self.zero_reference |= bool((grouped.value[self.reference] <= 0).any())

    def unsupported_contrast(self, grouped: Grouped, g: int, time: Any, term: str = "") -> np.ndarray:
        """At which times group g's contrast can have no interval; `warn` will say why."""
        pair = [g, self.reference]
        eventless, alike = without_variance(grouped, pair)
        for cells, is_eventless in ((eventless, True), (alike, False)):
            for group, flagged in zip(pair, cells, strict=True):
                if flagged.any():
                    key, last = (self.groups[group], term, is_eventless), np.asarray(time)[flagged].max()
                    self.unsupported[key] = max(last, self.unsupported.get(key, last))
        return (eventless | alike | np.broadcast_to(grouped.withheld, grouped.value.shape)[pair]).any(0)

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


def interval_fact(level: float, bootstrap: int, seed: int, analytic: str) -> tuple[str, str]:
    """How the intervals were made, for the heading of a result."""
    how = f"percentiles of {bootstrap:,} bootstrap replicates, all refitted (seed {seed})" if bootstrap else analytic
    return "Intervals", f"{100 * level:g}%, {how}"
