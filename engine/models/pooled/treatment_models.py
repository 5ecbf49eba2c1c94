"""The pooled models of treatment under a strategy, and g(k), the fitted chance of following it in period k.

They are logistic models of the treatment received, on the rows that are bound and do not leave late. There is one for
subjects' first periods, and one for each previous treatment after that. Past two levels, each of those is one model for
each bound level, against the rest. In a free period g = 1.

A period's factor in the weights is 1/g. Where a strategy starts treatment at random, its own chance replaces the 1.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from dr_engine.models.pooled.fit import Fit
from dr_engine.models.pooled.model import Leaf, Model, TimeEffect
from dr_engine.models.pooled.panel import Panel
from dr_engine.models.propensity import Population
from dr_engine.sql.formulas.dialects import NUMPY
from dr_engine.sql.formulas.expressions import Column, Expression, Period, columns_in, totals_in, walk
from dr_engine.sql.formulas.strategies import BOUND, FREE, NO_PREVIOUS, PREVIOUS, RECEIVED, Strategy, Treatment
from dr_engine.sql.units import ABSENT, LATE
from dr_engine.sql.weights.inverse_probability import LogOdds, inverse_chance


@dataclass(frozen=True)
class TreatmentModel(Model):
    """Of receiving `level` after `previous`. Under each bound level, `signs` turns that into deviating's log-odds."""

    previous: int = NO_PREVIOUS
    level: int = 1
    signs: Mapping[int, int] = field(default_factory=dict)

    @property
    def inputs(self) -> list[Column]:
        return [*super().inputs, RECEIVED, PREVIOUS, BOUND]

    def rows_and_outcome(
        self, group: int, period: np.ndarray, exit_type: np.ndarray, leaf: Leaf
    ) -> tuple[np.ndarray, np.ndarray]:
        rows = (exit_type != ABSENT) & (exit_type > LATE) & (leaf(PREVIOUS) == self.previous) & (leaf(BOUND) != FREE)
        return rows, (rows & (leaf(RECEIVED) == self.level)).astype(float)


def treatment_models(terms: Model, treatment: Treatment, decisions: pd.DataFrame) -> list[TreatmentModel]:
    """A model with these `terms` for each kind of decision that occurs under each strategy."""
    models, terms = [], replace(terms, expendable=[*terms.expendable, *_alike_in_period_one(terms)])
    for (group, previous), kinds in decisions[decisions.bound != FREE].groupby(["group", "previous"]):
        model = TreatmentModel(**vars(replace(terms, group=int(group))), previous=int(previous))
        when = "first period" if previous == NO_PREVIOUS else f"after {treatment.names[previous]}"
        if previous == NO_PREVIOUS:  # where a lag is the current value, and the period is 1
            lagged = [c.name for c in terms.columns if any(map(_is_lag_or_period, walk(c.expression)))]
            model = replace(model, expendable=[*terms.expendable, *lagged, *(c.name for c in terms.timed)])
        if len(treatment.levels) == 2:
            models.append(replace(model, name=f"treatment ({when})", level=1, signs={0: 1, 1: -1}))
            continue
        for level in map(int, kinds.bound):
            name = f"treatment {treatment.names[level]} ({when})"
            models.append(replace(model, name=name, level=level, signs={level: -1}))
    return models


def _is_lag_or_period(part: Expression) -> bool:
    return isinstance(part, Period) or (isinstance(part, Column) and part.lag > 0)


def _alike_in_period_one(terms: Model) -> list[str]:
    """A model may be fitted on trials' first periods alone, where totals are 0 and baseline(x) is x."""
    names = {each.name for column in terms.columns for each in columns_in(column.expression) if each.at_baseline}
    return [
        c.name for c in terms.columns if totals_in(c.expression) or names & {x.name for x in columns_in(c.expression)}
    ]


def deviating_on_panel(panel: Panel, models: Sequence[TreatmentModel], log_odds: Sequence[np.ndarray]) -> np.ndarray:
    """The log-odds of deviating (replicates, subjects, periods), from those of the panel's own models."""
    deviating = np.full((1, *panel.exit_type.shape), -np.inf)
    for model, fitted in zip(models, log_odds, strict=True):
        rows = panel.rows_and_outcome(model)[0]
        for level, sign in model.signs.items():
            if (served := rows & (panel.leaf(BOUND) == level)).any():
                deviating = np.where(served, sign * fitted, deviating)
    return deviating


def as_numerator(chance: np.ndarray) -> np.ndarray:
    """A row whose treatment had no chance is never at risk, and a 0 there would spoil the running products."""
    return np.where(chance > 0, chance, 1.0)


def deviating_in_sql(fits: Sequence[Fit], decisions: pd.DataFrame, strategies: Sequence[Strategy]) -> LogOdds:
    """The same for each kind of decision, from the fits of all the treatment models."""
    serving = {}
    for fit in fits:
        assert isinstance(fit.model, TreatmentModel)
        for level, sign in fit.model.signs.items():
            serving[fit.model.group, fit.model.previous, level] = fit, sign
    by_period = np.full((len(decisions), len(fits[0].time)), -np.inf)
    slopes, centres = np.zeros((2, len(decisions), len(fits[0].centres)))
    chances, period = np.ones(by_period.shape), np.arange(by_period.shape[1]) + 1
    for i, kind in enumerate(decisions.itertuples()):
        if strategies[kind.group].chances:
            chances[i] = strategies[kind.group].chance_of(kind.bound, kind.previous, period)
        if kind.bound != FREE:
            fit, sign = serving[kind.group, kind.previous, kind.bound]
            by_period[i], slopes[i], centres[i] = sign * fit.by_period()[0], sign * fit.slopes[0], fit.centres
    keys = {"group": decisions.group, **{each.name: decisions[each.name].astype(float) for each in (PREVIOUS, BOUND)}}
    columns = [column.expression for column in fits[0].model.columns]
    log_odds = LogOdds({name: values.to_numpy() for name, values in keys.items()}, columns, by_period, slopes, centres)
    return replace(log_odds, numerator=as_numerator(chances)) if (chances != 1).any() else log_odds


# e(a), the fitted chance of each level of the treatment in a trial's first period, which defines a population.
#
# Unlike the models above, these take every first period and no other, whatever the strategy. There is one
# for each previous treatment. Past two levels, each of those is one model for each level, against the rest.


@dataclass(frozen=True)
class PropensityModel(TreatmentModel):
    def rows_and_outcome(
        self, group: int, period: np.ndarray, exit_type: np.ndarray, leaf: Leaf
    ) -> tuple[np.ndarray, np.ndarray]:
        rows = (period == 1) & (leaf(PREVIOUS) == self.previous)
        return rows, (rows & (leaf(RECEIVED) == self.level)).astype(float)


def propensity_models(
    terms: Model, treatment: Treatment, levels: Sequence[int], previous_levels: Sequence[int]
) -> list[PropensityModel]:
    """For these `levels`. Aliasing is no news here: the treatment models have the same terms on more rows."""
    every = [column.name for column in (*terms.columns, *terms.timed)]
    terms, models = replace(terms, effect=TimeEffect("none"), expendable=every), []
    for previous in previous_levels:
        model = PropensityModel(**vars(terms), previous=previous)
        when = "" if previous == NO_PREVIOUS else f" (after {treatment.names[previous]})"
        if len(treatment.levels) == 2:
            models.append(replace(model, name=f"propensity{when}", level=1, signs={0: 1, 1: -1}))
        else:
            models += [
                replace(model, name=f"propensity {treatment.names[level]}{when}", level=level, signs={level: -1})
                for level in levels
            ]
    return models


@dataclass(frozen=True)
class Tilt:
    """h and m of `models/propensity.py`, as (replicates, units, 1)."""

    factor: np.ndarray
    members: np.ndarray


def tilt_on_panel(
    panel: Panel, population: Population, models: Sequence[PropensityModel], log_odds: Sequence[np.ndarray]
) -> Tilt:
    previous, received = (NUMPY.evaluate(column, panel.leaf)[:, :1] for column in (PREVIOUS, RECEIVED))
    inverse_chances = []
    for level in population.levels:
        against = sum(
            np.where(previous == model.previous, model.signs[level] * fitted[..., :1], 0.0)
            for model, fitted in zip(models, log_odds, strict=True)
            if level in model.signs
        )
        inverse_chances.append(inverse_chance([against], NUMPY))
    factor = population.tilt(inverse_chances)
    return Tilt(factor, population.members(factor, received))


def propensities_in_sql(
    fits: Mapping[tuple[int, str], Fit], models: Sequence[PropensityModel], levels: Sequence[int], groups: range
) -> list[LogOdds]:
    """The log-odds against each level, by group and previous treatment."""
    chances = []
    for level in levels:
        serving = [(g, model) for g in groups for model in models if level in model.signs]
        level_fits, signs = [fits[g, m.name] for g, m in serving], np.array([[m.signs[level]] for _, m in serving])
        keys = {"group": [g for g, _ in serving], PREVIOUS.name: [float(m.previous) for _, m in serving]}
        chances.append(
            LogOdds(
                {name: np.array(values) for name, values in keys.items()},
                [column.expression for column in models[0].columns],
                signs * np.array([fit.by_period()[0, :1] for fit in level_fits]),
                signs * np.array([fit.slopes[0] for fit in level_fits]),
                np.array([fit.centres for fit in level_fits]),
            )
        )
    return chances
