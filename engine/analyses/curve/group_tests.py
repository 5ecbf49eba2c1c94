"""Tests that the groups have equal curves."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from dr_engine.analyses.curve.cluster_jackknife import Clusters
from dr_engine.analyses.curve.curve_summaries import Summariser
from dr_engine.analyses.curve.options import CurveOptions
from dr_engine.analyses.curve.risk_table import risk_table
from dr_engine.conventions.errors import listing
from dr_engine.conventions.journal import Journal
from dr_engine.inference.intervals import Estimate, chi_square_tail
from dr_engine.inference.product_limit import incidence_of, just_before, ratio, survival_of
from dr_engine.models.newton import inverse
from dr_engine.results import citations
from dr_engine.results.findings import Findings
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.risk_sets.event_counts import ENTRY

# The log-rank test: (O - E)' V^-1 (O - E), over each group's observed and expected events.
#
# At each time, with D events among N at risk and shares s of them by group, E gains D s, and V gains the hypergeometric
# D (N - D)/(N - 1) x (diag(s) - s s'), which is exact on tied times.
#
# With clusters, V adds up the products of each cluster's share of O - E: the robust score test of a Cox model at zero.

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


# Gray's test (1988, rho = 0) of equal cumulative incidence: z' V^-1 z.
#
# With h(k) = at risk / S(t-) in group k, the risk set of the subdistribution is R(k) = h(k) (1 - F(k, t-)), and z(k)
# adds up the group's events less its share R(k)/R of all. V is the variance of z when every group has the pooled F,
# through the events of both kinds, with the hypergeometric allowance for ties.

_MOST_WORK = 2e10  # groups cubed x times


def _score(at_risk: np.ndarray, of_cause: np.ndarray, other: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """z and V, from counts as (groups, times): of those at risk, the cause's events, and other events."""
    any_event = ratio(of_cause + other, at_risk)
    survival = survival_of(any_event)
    size = ratio(at_risk, just_before(survival, 1.0))
    risk_set = size * (1 - just_before(incidence_of(ratio(of_cause, at_risk), any_event), 0.0))
    events, total = of_cause.sum(0), size.sum(0)
    score = (of_cause - events * ratio(risk_set, risk_set.sum(0))).sum(1)

    step = ratio(events, total)
    left = 1 - np.cumsum(step)
    hazard, covariance = ratio(step, just_before(left, 1.0)), np.zeros((len(of_cause), len(of_cause)))
    for r in range(len(of_cause)):  # what group r's events do to every group's score
        direct = size * ((np.arange(len(of_cause)) == r)[:, None] - ratio(size[r], total))
        later = np.cumsum(direct * hazard, 1)
        later, odds = later[:, -1:] - later, ratio(left, survival[r])
        by_own, by_other = direct + (1 - odds) * later, odds * later
        own_ties = _allowance(events, total * just_before(survival[r], 1.0))
        covariance += (by_own * (ratio(step, size[r]) * own_ties)) @ by_own.T
        covariance += (by_other * (ratio(other[r], size[r] ** 2) * _allowance(other[r], at_risk[r]))) @ by_other.T
    return score, covariance


def _allowance(tied: np.ndarray, at_risk: np.ndarray) -> np.ndarray:
    return np.where(tied > 1, ratio(at_risk - tied, at_risk - 1), 1.0)


def gray(counts: pd.DataFrame, strata: Sequence[str], cohort: Cohort, events: list[int]) -> Estimate:
    groups, ended = len(cohort.groups), [*cohort.exit_types_with("event"), *cohort.exit_types_with("competing")]
    score, covariance = np.zeros(groups), np.zeros((groups, groups))
    for _, stratum in counts.groupby(list(strata)) if strata else [(None, counts)]:
        times = np.unique(stratum.tied)
        failing = np.isin(times, stratum.tied[stratum.exit_type.isin(ended)])
        at_risk, of_cause, other = np.zeros((3, groups, failing.sum()))
        for group, rows in stratum.groupby("group"):
            table = risk_table(rows, times, len(cohort.exit_types))
            at_risk[group], of_cause[group] = table.at_risk[failing], table.events(events)[failing]
            other[group] = table.events([code for code in ended if code not in events])[failing]
        if failing.any():
            parts = _score(at_risk, of_cause, other)
            score, covariance = score + parts[0], covariance + parts[1]
    inverted, redundant = inverse(covariance)
    statistic = float(score @ inverted @ score) if not redundant.all() else np.nan
    return Estimate(statistic, p_value=chi_square_tail(statistic, int((~redundant).sum())))


def report_gray(
    journal: Journal,
    findings: Findings,
    cohort: Cohort,
    options: CurveOptions,
    counts: pd.DataFrame,
    summariser: Summariser,
) -> None:
    """Of each cause, beside Aalen–Johansen curves."""
    if "aalen-johansen" not in summariser.methods or len(summariser.causes) == 1:
        return
    obstacles = {
        "is not valid under sampling weights": options.weight_type == "sampling",
        "does not allow for clusters, as `cox` does with --fine-gray --cluster": bool(options.cluster),
        "does not allow for delayed entry or gaps": cohort.delayed or cohort.interrupted,
        "would take too long with so many groups": len(cohort.groups) ** 3 * counts.tied.nunique() > _MOST_WORK,
    }
    for obstacle in filter(obstacles.get, obstacles):
        journal.note(f"Gray's test {obstacle}, and is left out.")
        return
    strata = [cohort.variables[name].key for name in options.strata]
    for term, events in summariser.causes.items():
        test = gray(counts, strata, cohort, events)
        for rows in filter(None, (findings.rows, findings.shown)):
            rows.add("aalen-johansen", "gray", test, term=term)
    within = f", stratified by {listing(options.strata)}" if options.strata else ""
    findings.methods.append(f"Cumulative incidences were compared by Gray's test (1988){within}.")
    findings.citations.append(citations.GRAY)
