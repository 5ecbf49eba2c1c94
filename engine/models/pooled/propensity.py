"""e(a), the fitted chance of each level of the treatment in a trial's first period, which defines a population.

Unlike the models in `treatment.py`, these take every first period and no other, whatever the strategy. There is one
for each previous treatment. Past two levels, each of those is one model for each level, against the rest.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dr_engine.models.pooled.fit import Fit
from dr_engine.models.pooled.model import Leaf, Model, TimeEffect
from dr_engine.models.pooled.panel import Panel
from dr_engine.models.pooled.treatment import TreatmentModel
from dr_engine.models.population import Population
from dr_engine.sql.formulas.dialects import NUMPY
from dr_engine.sql.formulas.strategies import NO_PREVIOUS, PREVIOUS, RECEIVED, Treatment
from dr_engine.sql.weights.inverse_probability import LogOdds, inverse_chance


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
    """h and m of `population.py`, as (replicates, units, 1)."""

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
