"""Adding estimates to the result table, by group and as contrasts."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dr_engine.conventions.disclosure import WITHHELD, from_data
from dr_engine.conventions.errors import OptionError, listing, suggestion
from dr_engine.inference.contrasts import (
    Grouped,
    difference_of,
    ratio_of,
    settled_risks,
    without_noise,
    without_variance,
)
from dr_engine.inference.intervals import simultaneous_value, wald
from dr_engine.inference.uncertain import Uncertain
from dr_engine.results.findings import Rows, WithoutVariance
from dr_engine.sql.cohort.exit_types import names_code

PROBABILITIES = ("risk", "survival", "conditional_survival", "competing_risk")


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
    """Adds estimates whose intervals will be at this `level`."""

    rows: Rows
    level: float
    groups: Sequence[str] = ("",)
    reference: int = 0

    def against_reference(self, g: int) -> str:
        return f"{self.groups[g]} vs {self.groups[self.reference]}"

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
    ) -> Uncertain:
        """The arguments are those of `Uncertain`, and the row's labels."""
        if quantity in PROBABILITIES:
            value, variance, replicates = without_noise(value, variance, replicates)
        estimate = Uncertain(value, variance, replicates, self.level, scale, test, clip, withheld)
        self.rows.add(method, quantity, estimate, group=group, term=term, time=time)
        return estimate

    def by_group(
        self, method: str, quantity: str, grouped: Grouped, time: Any, scale: str = "plain", term: str = ""
    ) -> list[Uncertain]:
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
                    group=self.against_reference(g),
                    term=term,
                    time=time,
                    withheld=self.unsupported_contrast(quantity, grouped, g, time, term),
                )

    def unsupported_contrast(self, quantity: str, grouped: Grouped, g: int, time: Any, term: str = "") -> np.ndarray:
        """At which times group g's contrast can have no interval. The rows keep the reason."""
        pair = [g, self.reference]
        eventless, alike = without_variance(grouped, pair)
        for cells, is_eventless in ((eventless, True), (alike, False)):
            for group, flagged in zip(pair, cells, strict=True):
                if flagged.any():
                    lacking = WithoutVariance(
                        quantity, self.groups[group], term, np.asarray(time)[flagged], is_eventless
                    )
                    self.rows.without_variance.append(lacking)
        return (eventless | alike | np.broadcast_to(grouped.withheld, grouped.value.shape)[pair]).any(0)


def interval_fact(level: float, bootstrap: int, seed: int, analytic: str) -> tuple[str, str]:
    """How the intervals were made, for the heading of a result."""
    how = f"percentiles of {bootstrap:,} bootstrap replicates, all refitted (seed {seed})" if bootstrap else analytic
    return "Intervals", f"{100 * level:g}%, {how}"


def caps_text(caps: Iterable[float]) -> str:
    """The values at which --truncate-weights capped the weights."""
    return listing(dict.fromkeys(from_data(cap, ".4g") for cap in caps))


# Bands that hold at all horizons at once.


def report_bands(
    reporter: Reporter,
    method: str,
    risks: Grouped,
    within_groups: np.ndarray,
    shared: np.ndarray,
    at: np.ndarray,
    seed: int,
) -> None:
    """`within_groups` is each group's covariance over horizons, `shared` that with the reference: (groups, at, at).

    A horizon without an analytic variance stays out of the band.
    """

    def add(
        quantity: str, group: str, value: np.ndarray, over_time: np.ndarray, withheld: np.ndarray, scale: str
    ) -> None:
        known = np.isfinite(value) & ~withheld
        z = simultaneous_value(over_time[np.ix_(known, known)], reporter.level, seed)
        std_error = np.where(known, np.sqrt(np.diag(over_time).clip(0)), np.nan)
        reporter.rows.add(method, quantity, wald(value, std_error, z, scale), group=group, time=at)

    r, unknown = reporter.reference, np.isnan(risks.variance)
    for g, name in enumerate(reporter.groups):
        add("risk_band", name, risks.value[g], within_groups[g], unknown[g], "risk")
        if g != r:
            over_time = within_groups[g] + within_groups[r] - shared[g] - shared[g].T
            withheld = unknown[g] | unknown[r] | reporter.unsupported_contrast("risk", risks, g, at)
            difference = risks.value[g] - risks.value[r]
            add("risk_difference_band", f"{name} vs {reporter.groups[r]}", difference, over_time, withheld, "plain")
