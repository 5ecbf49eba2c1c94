"""From the risks and their influence values to the rows of the result, and the exported weights."""

import operator
from collections.abc import Mapping
from functools import reduce

import numpy as np
from ibis import Table

from dr_engine.analyses.emulate.cloning import Trial
from dr_engine.analyses.emulate.models import WEIGHTING
from dr_engine.analyses.emulate.options import EmulateOptions
from dr_engine.analyses.emulate.risks import Risks
from dr_engine.discrete_time.reporting import RiskCurves, report_method, report_numbers, risk_curves
from dr_engine.inference.influence import Targets
from dr_engine.models.pooled.weights import weights_table
from dr_engine.results.bands import report_bands
from dr_engine.results.reporter import Reporter
from dr_engine.sql.cohort.cohort import DEVIATED


def curves_by_method(
    risks: Risks, targets: Targets, replicates: Mapping[str, np.ndarray], withheld: np.ndarray
) -> dict[str, RiskCurves]:
    """`withheld` (strategies, periods) marks where a weighting method has no analytic variance."""
    curves, plain = {}, [counts.plain for counts in risks.weights.risk_sets]
    for method, risk in risks.curves.items():
        variances = covariances = np.full((len(risk), 2, targets.periods), np.nan)
        if moments := risks.moments.get(method):
            variances, covariances = targets.by_period(moments.squares), targets.by_period(moments.with_reference)
        if method in WEIGHTING:
            variances = np.where(withheld[:, None], np.nan, variances)
        curves[method] = risk_curves(risk, variances, covariances, replicates.get(method), plain)
    return curves


def report_risks(
    reporter: Reporter,
    options: EmulateOptions,
    trial: Trial,
    risks: Risks,
    curves: Mapping[str, RiskCurves],
    at: np.ndarray,
) -> None:
    """`at` are the last few, or all, of the reported periods."""
    length, competing = trial.periods.grid.length, bool(risks.recipe.models.roles.competing)
    times = np.array(options.at) if options.at else np.array([float(f"{k * length:.15g}") for k in at])
    for method in options.method:
        report_method(reporter, method, curves.get(method), length, at, times, competing)
        if options.bands and method in risks.moments:
            own, shared = risks.moments[method].over_time
            report_bands(reporter, method, curves[method].risk.at(at - 1), own, shared, times, options.seed)
    report_numbers(reporter, risks.weights.risk_sets, trial.periods.exits, at, times)


def exported_weights(trial: Trial, rows: Table) -> Table:
    """A row for each period in which a clone arrives. Where it deviates, its weights are 0."""
    weights = {"treatment_weight": rows.following, "censoring_weight": rows.uncensored, "weight": rows.weight}
    table = weights_table(trial.cohort, trial.periods.grid, rows, weights, {"deviated": rows.ending == DEVIATED})
    return (
        table if trial.by_trial is None else table.mutate(trial=table.trial.cast("int64")).relocate("trial", after="id")
    )


def first_followers(trial: Trial, weighted: Table | None) -> Table:
    """`Findings.members`, from the clones' rows with their weights, if there are any."""
    rows = trial.periods.rows() if weighted is None else weighted
    rows = rows.filter(rows.period == 1, rows.trial == 1, rows.ending != DEVIATED)
    factors = [rows[name] for name in ("following", "sampling") if name in rows.columns]
    weight = {"weight": reduce(operator.mul, factors)} if factors else {}
    return rows.select("id", "group", *{"frequency"} & set(rows.columns), **weight)
