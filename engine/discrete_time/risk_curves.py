"""From a trial and its models to each method's risk curves, with the variances that can be trusted."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import attrgetter

import numpy as np
import pandas as pd

from dr_engine.discrete_time.diagnostics.sample_sizes import clusters_of
from dr_engine.discrete_time.diagnostics.simulated_means import covariate_means
from dr_engine.discrete_time.diagnostics.strategy_balance import (
    FollowingSums,
    balance,
    doubt_about_the_stranded,
    stranded_periods,
)
from dr_engine.discrete_time.diagnostics.weight_summaries import Shortfall, dominated_periods, unweightable_periods
from dr_engine.discrete_time.estimators import km_and_ipcw
from dr_engine.discrete_time.estimators.widening import variance_gain
from dr_engine.discrete_time.measures.passes import Extras, extras_of
from dr_engine.discrete_time.methods import Method, ModelKind, named, needing, ranked
from dr_engine.discrete_time.options import PeriodOptions
from dr_engine.discrete_time.pooled_formulas import PooledFormulas
from dr_engine.discrete_time.pooled_model_form import checked_form
from dr_engine.discrete_time.pooled_models import Models
from dr_engine.discrete_time.replicates import Replicates, replicates_of
from dr_engine.discrete_time.risks import Risks, estimate_risks
from dr_engine.discrete_time.timing import share_left_at_events
from dr_engine.discrete_time.trial import Trial
from dr_engine.inference.contrasts import Grouped
from dr_engine.inference.failures import with_working_methods
from dr_engine.inference.influence import Estimands, estimands_of
from dr_engine.inference.intervals import settled
from dr_engine.inference.product_limit import ratio
from dr_engine.model_form.form_check import FormCheck
from dr_engine.models.pooled.model import Model
from dr_engine.sql.cohort.cohort import Clusters
from dr_engine.sql.execution.executor import Executor


@dataclass(frozen=True)
class RiskCurves:
    """A method's `risk` at every period's end, and the `area` under it in periods, as (groups, periods).

    `widening` is the factor by which heavy weights have raised their analytic variances.
    """

    risk: Grouped
    area: Grouped
    widening: np.ndarray | float = 1.0


@dataclass(frozen=True)
class Estimates:
    """All that a run has found, before any interval or word. `curves` lacks the methods that failed.

    The `competing` events have curves if those are asked for, or a hazard ratio is.
    """

    options: PeriodOptions
    trial: Trial
    specified: Models
    estimands: Estimands
    risks: Risks
    curves: Mapping[Method, RiskCurves]
    unweightable: np.ndarray  # (groups, periods)
    stranded: np.ndarray  # likewise
    clusters: Sequence[Clusters]
    form: FormCheck | None  # if it was checked
    competing: Mapping[Method, RiskCurves]
    extras: Extras
    replicates: Replicates

    @property
    def models(self) -> Models:
        """Those that were fitted."""
        return self.risks.plan.models

    @property
    def headline(self) -> Method:
        return ranked(self.curves)[0]

    @property
    def answered(self) -> int:
        return _answered(self.curves[self.headline].risk.value, self.trial.at)

    @property
    def answer_errors(self) -> np.ndarray:
        """By group, the standard errors against which a check judges an error in the answer."""
        return self.standard_errors(self.headline)[:, self.answered - 1]

    @property
    def weighting(self) -> list[Method]:
        return needing(ModelKind.WEIGHTS, self.curves)

    @property
    def shortfalls(self) -> list[Shortfall]:
        """For each group; none without a censoring model."""
        return [passed.shortfall for passed in self.risks.passed if passed.shortfall]

    @property
    def following(self) -> list[FollowingSums]:
        """For each strategy; none unless clones are weighted."""
        return [passed.following for passed in self.risks.passed if passed.following]

    @cached_property
    def balance(self) -> pd.DataFrame:
        return balance(self.trial, self.models.balanced, self.following)

    @cached_property
    def covariate_means(self) -> pd.DataFrame:
        assert self.models.simulation
        sums = [passed.simulation for passed in self.risks.passed if passed.simulation]
        return covariate_means(self.models.simulation, self.trial.units, sums, self.risks.weights.risk_sets)

    def stated(self, models: Sequence[Model]) -> list[Model]:
        """Those that had anything to fit. An outcome that never occurs has a chance of exactly 0, by no model."""
        fits = self.risks.fitted.fits.values()
        return [m for m in models if any(fit.model.name == m.name and not (fit.certain < 0).all() for fit in fits)]

    def standard_errors(self, method: Method) -> np.ndarray:
        """Roughly, as (groups, periods), even where none is reported. A method without any borrows the best one's."""
        curve, known = self.curves[method].risk, ranked(self.risks.moments)
        if curve.replicates is not None:
            variance = curve.spread
        elif known:
            lender = method if method in known else known[0]
            variance = self.estimands.by_period(self.risks.moments[lender].squares)[:, 0] * self.curves[lender].widening
        else:
            variance = np.nan
        return yardstick(curve.value, variance, self.trial.units.sizes)


def _answered(risk: np.ndarray, at: np.ndarray) -> int:
    """The period of the answer: the last reported one in which the most groups have an estimate."""
    known = np.isfinite(risk[:, at - 1]).sum(0)
    return int(at[known == known.max()][-1])


def yardstick(risk: np.ndarray, variance: np.ndarray | float, sizes: np.ndarray) -> np.ndarray:
    """Standard errors (groups, periods) to judge by: never under a proportion's, nor under one subject's share."""
    size = sizes[:, None]
    return np.fmax(np.sqrt(np.fmax(variance, np.abs(risk * (1 - risk)) / size)), 1 / size)


def estimate_curves(
    executor: Executor,
    trial: Trial,
    formulas: PooledFormulas,
    models: Models,
    options: PeriodOptions,
    *,
    draws: int | None = None,
    bands: bool = False,
) -> Estimates:
    """Fit the models, weight the units, and combine the sums by each method. Then resample."""
    units = trial.units
    share_left = share_left_at_events(units, trial.timing)
    estimands = estimands_of(trial.at, share_left, clustered=bool(options.cluster), bands=bands)
    clusters, one_cluster = clusters_of(executor, trial, options.cluster) if options.cluster else ([], False)
    estimating = partial(estimate_risks, executor, trial, models, estimands, options, draws)
    risks = with_working_methods(executor.journal, named(options.method), estimating, attrgetter("safeguards"))
    is_checked = not options.no_check and ranked(risks.plan.methods)[0].safeguards == 2
    form = checked_form(executor, trial, formulas, risks) if is_checked else None
    answered = _answered(risks.curves(ranked(risks.plan.methods)[0]), trial.at)
    extras = extras_of(executor, trial, options, risks, estimands, answered)
    risks, replicates = replace(risks, panels=None), Replicates({}, {}, None)
    if options.bootstrap:
        replicates = replicates_of(executor, trial, options, risks, extras.competing, extras.supposed)

    unweightable = unweightable_periods(
        units.roles, risks.weights, [passed.shortfall for passed in risks.passed], trial.borrowed
    )
    dominated = np.array([dominated_periods(counts) for counts in risks.weights.risk_sets])
    withheld = unweightable | dominated | trial.unreachable | one_cluster
    stranded = np.zeros_like(dominated)
    if following := [passed.following for passed in risks.passed if passed.following]:
        best = ranked(risks.moments)[0]
        errors = np.sqrt(estimands.by_period(risks.moments[best].squares)[:, 0])
        stranded = stranded_periods(following, errors, doubt_about_the_stranded(trial, risks.curves(best)))
    withheld |= stranded

    def curves_of(passed: Risks, drawn: Mapping[Method, np.ndarray]) -> dict[Method, RiskCurves]:
        return {
            method: _curves(
                method, passed, estimands, drawn.get(method), withheld & (ModelKind.WEIGHTS in method.needs)
            )
            for method in passed.plan.methods
        }

    curves = curves_of(risks, replicates.risks)
    competing = curves_of(extras.competing, replicates.competing) if extras.competing else {}
    return Estimates(
        options,
        trial,
        models,
        estimands,
        risks,
        curves,
        unweightable,
        stranded,
        clusters,
        form,
        competing,
        extras,
        replicates,
    )


def _curves(
    method: Method, risks: Risks, estimands: Estimands, replicates: np.ndarray | None, withheld: np.ndarray
) -> RiskCurves:
    """`withheld` (groups, periods) marks where the method has no analytic variance."""
    risk, plain = risks.curves(method), [group.sums.plain for group in risks.groups]
    variances, shared = np.full((len(risk), 2, estimands.periods), np.nan), np.zeros((len(risk), 2, estimands.periods))
    widening = np.ones(risk.shape)
    if moments := risks.moments.get(method):
        variances, shared = estimands.by_period(moments.squares), estimands.by_period(moments.with_reference)
    if moments and ModelKind.WEIGHTS in method.needs:
        widening = _widening(method, risks, estimands, moments.squares[:, : len(estimands.horizons)])
    variances = np.where(withheld[:, None], np.nan, variances * widening[:, None])
    eventless = np.array([np.cumsum(counts.event[0]) == 0 for counts in plain])
    crude = np.vstack([km_and_ipcw.within_follow_up(km_and_ipcw.risk(counts), counts) for counts in plain])

    def area(curves: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(curves), np.nan, estimands.area(curves))

    return RiskCurves(
        Grouped(risk, variances[:, 0], replicates, shared[:, 0], eventless, settled(crude) == 1),
        Grouped(area(risk), variances[:, 1], None if replicates is None else area(replicates), shared[:, 1], eventless),
        widening,
    )


def _widening(method: Method, risks: Risks, estimands: Estimands, variances: np.ndarray) -> np.ndarray:
    """From the risks' `variances` (groups, horizons) to `RiskCurves.widening`."""
    factors = []
    for counts, passed, variance in zip(risks.weights.risk_sets, risks.passed, variances, strict=True):
        modelled = ModelKind.HAZARDS in method.needs
        gain = variance_gain(counts, passed.squared_weights, estimands.horizons, variance, modelled=modelled)
        at_horizons = 1 + np.nan_to_num(ratio(gain, variance))
        factors.append(np.interp(np.arange(1, estimands.periods + 1), estimands.horizons, at_horizons))
    return np.array(factors)
