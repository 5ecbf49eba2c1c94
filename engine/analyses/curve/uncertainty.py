"""Which variance each curve has, and the bootstrap."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dr_engine.analyses.curve.cluster_jackknife import Clusters
from dr_engine.analyses.curve.counts_by_time import Counted, table_of, tied_counts
from dr_engine.analyses.curve.curve_summaries import Summariser, Summary
from dr_engine.analyses.curve.nonparametric import Derivative, Variance, Variances, greenwood, jackknife
from dr_engine.analyses.curve.options import CurveOptions
from dr_engine.analyses.curve.risk_table import RiskTable
from dr_engine.conventions.journal import Journal
from dr_engine.inference.bootstrap import Footprint, bootstrap, joined
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.resampling import ESTIMATE, Resample, with_multiplicity
from dr_engine.sql.risk_sets.event_counts import ENTRY, entry_sums


def variances_of(
    executor: Executor, cohort: Cohort, options: CurveOptions, counted: Counted, group: int, clusters: Clusters | None
) -> Variances:
    robust: Variance = jackknife
    if clusters:
        robust = partial(clusters.variance, group)
    elif cohort.interrupted:
        robust = partial(_unavailable, journal=None if options.bootstrap else executor.journal)
    elif cohort.delayed:
        robust = partial(jackknife, entry_sums=partial(_entry_sums, executor, counted, group))
    if options.robust:
        return Variances(robust, robust, robust)
    if cohort.delayed:
        return Variances(greenwood, robust, greenwood if cohort.interrupted else robust)
    return Variances()  # Greenwood's formula is then the jackknife


def covariance_of(
    cohort: Cohort, options: CurveOptions, clusters: Clusters | None, reference: int
) -> Callable[[Sequence[Summary]], Any]:
    """That of each group's summary with the reference's. It is unknown where a subject can be in two groups."""
    if clusters and len(cohort.cluster_strata) < len(cohort.groups) and not options.bootstrap:
        return partial(clusters.with_reference, reference)
    return lambda _: np.nan if cohort.interrupted and not clusters else 0.0


def _unavailable(table: RiskTable, _: Derivative, journal: Journal | None) -> np.ndarray:
    if journal:
        journal.warn(
            "Some subjects have several separate spells, for which the jackknife variance is not available. "
            "Use --bootstrap, with --at, for those intervals."
        )
    return np.full(len(table.times), np.nan)


def _entry_sums(executor: Executor, counted: Counted, group: int, table: RiskTable, values: np.ndarray) -> np.ndarray:
    """`EntrySums`, from SQL: counts by time do not say which entry goes with which exit."""
    counts, spells = counted.of_group(group), counted.spells
    tied = counts.groupby("time").tied.first()
    entries = counts.time[counts.exit_type == ENTRY].unique()
    at_entry = values[:, np.searchsorted(table.times, tied[entries])].T
    sums = entry_sums(executor, with_multiplicity(spells.filter(spells.group == group), ESTIMATE), entries, at_entry)
    by_exit = np.zeros((len(table.ended) - 1, len(table.times), 2))
    np.add.at(
        by_exit, (sums.exit_type, np.searchsorted(table.times, tied[sums.time])), sums[["value0", "value1"]].to_numpy()
    )
    return by_exit.transpose(2, 0, 1)


def replicate_summaries(
    executor: Executor,
    cohort: Cohort,
    options: CurveOptions,
    counted: Counted,
    summariser: Summariser,
    wanted: np.ndarray,
    at: np.ndarray,
) -> list[list[np.ndarray]]:
    """For each group, (replicates, times) for each of its summaries at `at`, then for its incidence quantiles."""

    def values(counts: pd.DataFrame) -> list[np.ndarray]:
        table = table_of(counts, wanted, len(cohort.exit_types))
        summaries = summariser.summaries(table, at, Variances()) + summariser.incidence_quantiles(table, Variances())
        return [summary.value[None] for summary in summaries]

    def refit(resample: Resample) -> list[list[np.ndarray]]:
        counts = tied_counts(
            executor, with_multiplicity(counted.spells, resample), ["replicate", "group"], counted.with_entries
        )
        rows = counts.groupby(["replicate", "group"]).indices
        return [
            joined([values(counts.iloc[rows.get((replicate, group), [])]) for replicate in range(resample.replicates)])
            for group in range(len(cohort.groups))
        ]

    footprint = Footprint(rows=cohort.size, numbers=2 * len(counted.counts))
    return bootstrap(executor, cohort.spells, cohort.bootstrap_strata, options, footprint, refit, cohort.cluster_strata)
