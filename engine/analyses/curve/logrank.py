"""The log-rank test: (O - E)' V^-1 (O - E), over each group's observed and expected events.

At each time, with D events among N at risk and shares s of them by group, E gains D s, and V gains the hypergeometric
D (N - D)/(N - 1) x (diag(s) - s s'), which is exact on tied times.

With clusters, V adds up the products of each cluster's share of O - E: the robust score test of a Cox model at zero.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from dr_engine.analyses.curve.clusters import Clusters
from dr_engine.analyses.curve.options import CurveOptions
from dr_engine.analyses.curve.risk_table import risk_table
from dr_engine.analyses.curve.summaries import Summariser
from dr_engine.conventions.errors import listing
from dr_engine.conventions.journal import Journal
from dr_engine.inference.intervals import Estimate, chi_square_tail
from dr_engine.inference.product_limit import ratio
from dr_engine.models.newton import inverse
from dr_engine.results.findings import Findings
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.risk_sets.event_counts import ENTRY

_MOST_CLUSTERED_GROUPS = 20
_CLUSTERS_PER_GROUP = 5


def logrank(
    counts: pd.DataFrame,
    strata: Sequence[str],
    groups: int,
    exit_types: int,
    events: list[int],
    clusters: Clusters | None,
) -> tuple[float, int, np.ndarray, np.ndarray]:
    """The chi-square statistic, its degrees of freedom, and each group's observed and expected events."""
    observed, expected, covariance = np.zeros(groups), np.zeros(groups), np.zeros((groups, groups))
    residuals = np.zeros((len(counts) if clusters else 0, groups))
    for _, stratum in counts.groupby(list(strata)) if strata else [(None, counts)]:
        times = np.unique(stratum.tied)
        failing = np.isin(times, stratum.tied[stratum.exit_type.isin(events)])
        at_risk, failed = np.zeros((2, groups, failing.sum()))
        for group, rows in stratum.groupby("group"):
            table = risk_table(rows, times, exit_types)
            at_risk[group], failed[group] = table.at_risk[failing], table.events(events)[failing]
        size, deaths = at_risk.sum(0), failed.sum(0)
        share = ratio(at_risk, size)
        spread = share * ratio(deaths * (size - deaths), size - 1)
        observed += failed.sum(1)
        expected += share @ deaths
        covariance += np.diag(spread.sum(1)) - spread @ share.T
        if clusters:
            residuals[stratum.index] = _residuals(stratum, events, times[failing], share, ratio(deaths, size))
    inverted, redundant = inverse(covariance)
    degrees, excess = int((~redundant).sum()), observed - expected
    if clusters and degrees:
        inverted, singular = inverse(clusters.products(counts, residuals[:, ~redundant]))
        excess = excess[~redundant] * (np.nan if singular.any() else 1)
    return float(excess @ inverted @ excess) if degrees else np.nan, degrees, observed, expected


def _residuals(
    counts: pd.DataFrame, events: list[int], times: np.ndarray, share: np.ndarray, hazard: np.ndarray
) -> np.ndarray:
    """What an entry or an exit in each row of `counts` adds to O - E, as (rows, groups). `share` is (groups, times)."""
    reached, in_group = np.searchsorted(times, counts.tied, side="right"), np.eye(len(share))[counts.group]
    share, hazard = np.pad(share, [(0, 0), (1, 0)]).T, np.append(0, hazard)[:, None]
    exposure = in_group * np.cumsum(hazard, 0)[reached] - np.cumsum(share * hazard, 0)[reached]
    failed, entered = (counts.exit_type.isin(exit_types).to_numpy()[:, None] for exit_types in (events, [ENTRY]))
    return failed * (in_group - share[reached]) + np.where(entered, exposure, -exposure)


def report_logrank(
    journal: Journal,
    findings: Findings,
    cohort: Cohort,
    options: CurveOptions,
    counts: pd.DataFrame,
    summariser: Summariser,
    clusters: Clusters | None,
) -> None:
    """Test the event of interest or, with Aalen–Johansen, each cause."""
    if options.weight_type == "sampling":
        journal.note("The log-rank test is not valid under sampling weights, and is left out.")
        return
    if clusters and len(cohort.groups) > min(
        _MOST_CLUSTERED_GROUPS, sum(cohort.cluster_strata) / _CLUSTERS_PER_GROUP + 1
    ):
        journal.note(
            f"By cluster, the log-rank test takes up to {_MOST_CLUSTERED_GROUPS} groups, and needs "
            f"{_CLUSTERS_PER_GROUP} clusters for each but the first. It is left out."
        )
        return
    causes = summariser.causes
    if "aalen-johansen" not in summariser.methods or len(causes) == 1:
        causes = {"": next(iter(causes.values()))}
    strata, tables = [cohort.variables[name].key for name in options.strata], []
    for term, events in causes.items():
        statistic, degrees, observed, expected = logrank(
            counts, strata, len(cohort.groups), len(cohort.exit_types), events, clusters
        )
        if clusters and degrees and np.isnan(statistic):
            journal.warn("The log-rank test is empty: too few clusters have events to show its variance.")
        for rows in filter(None, (findings.rows, findings.shown)):
            rows.add(
                summariser.methods[0],
                "logrank",
                Estimate(statistic, p_value=chi_square_tail(statistic, degrees)),
                term=term,
            )
        columns = {
            "cause": term,
            "group": cohort.groups,
            "observed": observed,
            "expected": expected,
            "degrees": degrees,
        }
        tables.append(pd.DataFrame(columns))
    findings.diagnostics["logrank"] = pd.concat(tables, ignore_index=True)
    of_each = " of each cause-specific hazard" if len(causes) > 1 else ""
    within = f", stratified by {listing(options.strata)}" if options.strata else ""
    robust = ", with a robust variance by cluster" if clusters else ""
    findings.methods.append(f"Groups were compared by the log-rank test{of_each}{within}{robust}.")
