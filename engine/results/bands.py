"""Bands that hold at all horizons at once."""

import numpy as np

from dr_engine.inference.contrasts import Grouped
from dr_engine.inference.intervals import simultaneous_value, wald
from dr_engine.results.reporter import Reporter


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
