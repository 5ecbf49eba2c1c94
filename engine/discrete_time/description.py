"""Periods, pooled models and estimators in words, and the risk curves as a plot."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from dr_engine.conventions.errors import listing, plural
from dr_engine.discrete_time.options import PeriodOptions
from dr_engine.discrete_time.periods import still_at_risk
from dr_engine.discrete_time.reporting import RiskCurves
from dr_engine.inference.intervals import critical_value, percentile, wald
from dr_engine.models.pooled.fitting import TimeEffect
from dr_engine.models.pooled.model import Model
from dr_engine.models.pooled.weights import RiskSets
from dr_engine.results import citations
from dr_engine.results.figures import Curves, Figure, Line, methods_side_by_side, round_times
from dr_engine.results.findings import Events
from dr_engine.results.reporter import interval_fact
from dr_engine.sql.person_periods import Grid, PersonPeriods

ESTIMATORS = {
    "km": ("the unadjusted product-limit estimator (km; Kaplan and Meier 1958)", citations.KAPLAN_MEIER),
    "ipcw": (
        "the product-limit estimator with inverse probability weights (ipcw; Robins and Finkelstein 2000)",
        citations.ROBINS_FINKELSTEIN,
    ),
    "gformula": ("the parametric g-formula (gformula; Kawahara et al. 2020)", citations.KAWAHARA),
    "dr": ("the hazard estimator of Kawahara et al. 2020, their equation 7 (dr)", citations.KAWAHARA),
    "aipcw": (
        "augmented inverse probability of censoring weighting (aipcw; Tsiatis 2007), which is consistent if the "
        "censoring model is right or the event and covariate models are",
        citations.TSIATIS,
    ),
    "ice": (
        "sequential regression, or iterated conditional expectations (ice; Bang and Robins 2005)",
        citations.BANG_ROBINS,
    ),
    "tmle": (
        "targeted sequential regression with a linear fluctuation (tmle; van der Laan and Gruber 2012), which is "
        "consistent if the models of the weights are right or the outcome regressions are",
        citations.VAN_DER_LAAN_GRUBER,
    ),
}
_HEADLINE_FIRST = ("aipcw", "tmle", "dr", "ipcw", "gformula", "ice", "km")


def _order(grid: Grid) -> str:
    return "censoring precedes the event" if grid.censoring_first else "the event precedes censoring"


def period_fact(grid: Grid) -> tuple[str, str]:
    return "Periods", f"{grid.periods:,} of length {grid.length:g}; within a period {_order(grid)}"


def period_sentence(grid: Grid) -> str:
    return (
        f"Follow-up was divided into {plural(grid.periods, 'period')} of length {grid.length:g}, within which "
        f"{_order(grid)}; covariates took their last value at or before each period's start."
    )


def model_fact(model: Model, effect: TimeEffect) -> tuple[str, str]:
    return f"Model: {model.name}", f"{model.formula} + {effect.kind} time effect"


def model_sentence(model: Model, effect: TimeEffect) -> str:
    return (
        f"The {model.name} model was a pooled {'linear' if model.linear else 'logistic'} regression on "
        f"{model.formula} with a {effect.kind} time effect."
    )


def intervals_fact(options: PeriodOptions, analytic: str) -> tuple[str, str]:
    name, how = interval_fact(options.level, options.bootstrap, options.seed, analytic)
    return name, how + (f"; clustered by {options.cluster}" if options.cluster else "")


def cap_sentence(caps: np.ndarray) -> str:
    return f"Weights were capped at {listing(dict.fromkeys(f'{cap:.4g}' for cap in caps))}."


def headline_of(methods: Collection[str]) -> str:
    return next(method for method in _HEADLINE_FIRST if method in methods)


def events_of(
    groups: Sequence[str], grid: Grid, risk_sets: Sequence[RiskSets], trials: int = 1
) -> dict[tuple[str, str, str], list[Events]]:
    """One event can count in each of a subject's trials."""
    ends = np.arange(1, grid.periods + 1) * grid.length
    return {
        ("", group, ""): [Events(ends, counts.people.event[0], repeats=trials)]
        for group, counts in zip(groups, risk_sets, strict=True)
    }


def risk_figures(
    options: PeriodOptions, groups: Sequence[str], periods: PersonPeriods, curves: Mapping[str, RiskCurves]
) -> dict[str, Figure]:
    """The headline's curves with their bands, and then every method's."""
    grid, headline = periods.grid, headline_of(curves)
    top = curves[headline].risk
    if top.replicates is None:
        band = wald(top.value, np.sqrt(np.maximum(top.variance, 0)), critical_value(options.level), "risk")
    else:
        band = percentile(top.value, top.replicates, options.level)
    times = np.arange(grid.periods + 1) * grid.length
    ticks = round_times(times[-1], unit=options.time_scale[1]) / grid.length
    ticks = ticks.round() if np.allclose(ticks, ticks.round()) else np.floor(round_times(grid.periods))
    ticks, main, every, at_risk = np.unique(ticks).astype(int), [], [], {}
    for g, group in enumerate(groups):
        for method in (method for method in _HEADLINE_FIRST if method in curves):
            every.append(Line(group, times, np.append(0, curves[method].risk.value[g]), source=(method, group, "")))
            if method == headline:
                main.append(replace(every[-1], lower=np.append(0, band.lower[g]), upper=np.append(0, band.upper[g])))
        at_risk[group] = ticks * grid.length, still_at_risk(periods.exits[periods.exits.group == g], ticks)
    title = f"Risk of {{event}}{{compared}} ({headline}, {100 * options.level:g}% intervals)"
    figure = Curves(title, options.time_label, "Risk", main, at_risk=at_risk, at_risk_label="Still at risk")
    return {"risk": figure} | methods_side_by_side(figure, every)
