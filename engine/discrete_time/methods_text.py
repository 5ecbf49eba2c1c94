"""Periods, pooled models and estimators in words, and the risk curves as a plot."""

from collections.abc import Sequence

import numpy as np

from dr_engine.conventions.errors import plural
from dr_engine.discrete_time.methods import ranked
from dr_engine.discrete_time.options import PeriodOptions
from dr_engine.discrete_time.risk_curves import Estimates
from dr_engine.discrete_time.trial import still_at_risk
from dr_engine.inference.contrasts import Grouped
from dr_engine.inference.intervals import critical_value, percentile, wald
from dr_engine.models.pooled.model import Model
from dr_engine.models.pooled.risk_sets import RiskSets
from dr_engine.results.figures import Curves, Figure, Line, methods_side_by_side, round_times
from dr_engine.results.findings import COMPETING, Events
from dr_engine.results.further_measures import beside_competing
from dr_engine.results.reporter import caps_text, interval_fact
from dr_engine.sql.person_periods import Grid
from dr_engine.sql.units import Units


def _order(grid: Grid) -> str:
    return "censoring precedes the event" if grid.censoring_first else "the event precedes censoring"


def _length(grid: Grid, options: PeriodOptions) -> str:
    if not (unit := options.unit_of_data):
        return f"length {grid.length:g}"
    return f"{grid.length:g} {unit.removesuffix('s') if grid.length == 1 else unit}"


def period_fact(grid: Grid, options: PeriodOptions) -> tuple[str, str]:
    return "Periods", f"{grid.periods:,} of {_length(grid, options)}; within a period {_order(grid)}"


def period_sentence(grid: Grid, options: PeriodOptions) -> str:
    return (
        f"Follow-up was divided into {plural(grid.periods, 'period')} of {_length(grid, options)}, within which "
        f"{_order(grid)}; covariates took their last value at or before each period's start."
    )


def model_fact(model: Model) -> tuple[str, str]:
    return f"Model: {model.name}", f"{model.formula} + {model.effect.kind} time effect"


def model_sentence(model: Model) -> str:
    return (
        f"The {model.name} model was a pooled {'linear' if model.linear else 'logistic'} regression on "
        f"{model.formula} with a {model.effect.kind} time effect."
    )


def uncensored_sentences(estimates: Estimates) -> list[str]:
    models = estimates.models
    if estimates.weighting and not estimates.stated([*models.censoring, *models.late]):
        return ["Nobody was censored before the last period, so censoring needed no model."]
    return []


def intervals_fact(options: PeriodOptions, analytic: str) -> tuple[str, str]:
    name, how = interval_fact(options.level, options.bootstrap, options.seed, analytic)
    return name, how + (f"; clustered by {options.cluster}" if options.cluster else "")


def cap_sentence(caps: Sequence[float]) -> str:
    return f"Weights were capped at {caps_text(caps)}."


def events_of(units: Units, risk_sets: Sequence[RiskSets], term: str = "") -> dict[tuple[str, str, str], list[Events]]:
    """One event can count in each of a subject's trials."""
    ends = np.arange(1, units.grid.periods + 1) * units.grid.length
    return {
        ("", group, term): [Events(ends, counts.people.event[0], repeats=units.trials)]
        for group, counts in zip(units.groups, risk_sets, strict=True)
    }


def risk_figures(estimates: Estimates) -> dict[str, Figure]:
    """The headline's curves with their bands, and then every method's."""
    options, units, curves, headline = estimates.options, estimates.trial.units, estimates.curves, estimates.headline
    grid = units.grid
    times = np.arange(grid.periods + 1) * grid.length
    ticks = round_times(times[-1], unit=options.time_scale[1]) / grid.length
    ticks = ticks.round() if np.allclose(ticks, ticks.round()) else np.floor(round_times(grid.periods))
    ticks = np.unique(ticks).astype(int)

    def with_band(risk: Grouped, term: str) -> list[Line]:
        if risk.replicates is None:
            band = wald(risk.value, np.sqrt(np.maximum(risk.variance, 0)), critical_value(options.level), "risk")
        else:
            band = percentile(risk.value, risk.replicates, options.level)
        from_zero = np.pad([risk.value, band.lower, band.upper], [(0, 0), (0, 0), (1, 0)])
        return [
            Line(group, times, y, lower, upper, source=(headline.name, group, term))
            for group, y, lower, upper in zip(units.groups, *from_zero, strict=True)
        ]

    main, every, at_risk = with_band(curves[headline].risk, ""), [], {}
    for g, group in enumerate(units.groups):
        for method in ranked(curves):
            every.append(
                Line(group, times, np.append(0, curves[method].risk.value[g]), source=(method.name, group, ""))
            )
        at_risk[group] = ticks * grid.length, still_at_risk(units.exits[units.exits.group == g], ticks)
    title = f"Risk of {{outcome}}{{compared}}{{population}} ({headline}, {100 * options.level:g}% intervals)"
    figure = Curves(title, options.time_label, "Risk", main, at_risk=at_risk, at_risk_label="Still at risk")
    if options.competing_risks and estimates.competing:
        figure = beside_competing(figure, with_band(estimates.competing[headline].risk, COMPETING))
    return {"risk": figure} | methods_side_by_side(figure, every)
