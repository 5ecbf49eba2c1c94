"""The models of leaving late, and mu(k), its fitted chance.

A row has new values if a column that prompts censoring differs from the row before. mu is 0 in period 1, and on rows
without new values. On the others it is logistic, with one fit for each group and each censoring model. It has a single
intercept, in place of the other models' time effect. Leavers and stayers with new values can both be few, so columns
enter in order of need, up to min(leavers, stayers) / 10 of them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dr_engine.models.design_matrix import is_among
from dr_engine.models.newton import inverse
from dr_engine.models.pooled.fit import Fit
from dr_engine.models.pooled.model import Leaf, Model, TimeEffect, models_of, with_columns
from dr_engine.models.pooled.panel import Panel
from dr_engine.sql.execution.blocks import Summable
from dr_engine.sql.formulas.design import DesignColumn, Designer
from dr_engine.sql.formulas.dialects import NUMPY
from dr_engine.sql.formulas.expressions import Column, Constant, Expression, Period, columns_in
from dr_engine.sql.timing.late_leavers import LateLeavers
from dr_engine.sql.units import ABSENT, LATE, Units
from dr_engine.sql.weights.inverse_probability import LogOdds

_ROWS_PER_COLUMN = 10
_NOWHERE = Constant(0.0)
Key = tuple[int, str]  # group, model name


@dataclass(frozen=True)
class LateModel(Model):
    """`new_values` marks its rows, in the periods that are `open`. `in_order` are all its columns, as they enter."""

    new_values: Expression = _NOWHERE
    open: Sequence[bool] = ()
    in_order: Sequence[DesignColumn] = ()

    @property
    def inputs(self) -> list[Column]:
        return columns_in(*super().inputs, self.new_values)

    def applies(self, period: np.ndarray, leaf: Leaf) -> np.ndarray:
        return (NUMPY.evaluate(self.new_values, leaf) != 0) & np.take(self.open, period - 1)

    def rows_and_outcome(
        self, group: int, period: np.ndarray, exit_type: np.ndarray, leaf: Leaf
    ) -> tuple[np.ndarray, np.ndarray]:
        rows = ~is_among(exit_type, [ABSENT, *self.excluded]) & self.applies(period, leaf)
        return rows, (rows & is_among(exit_type, self.exit_types)).astype(float)


def late_models(designer: Designer, units: Units, censoring: Sequence[Model], late: LateLeavers) -> list[LateModel]:
    """One for each censoring model in each group where some leave late for its reasons, with all its candidates."""
    models, ended, gone = [], units.last_rows, list[int]()
    # The treatment is decided after leaving late. A column that runs with the clock would separate the fit.
    unusable = {Column(key) for key in (*late.clocks, *([units.cloning.treatment.key] if units.cloning else []))}
    for source in censoring:
        exit_types = [LATE - exit_type for exit_type in source.exit_types]
        columns = _columns(designer, source, late.keys, unusable)
        name = source.name.replace("censoring", "late leaving", 1)
        model = LateModel(name, source.formula, TimeEffect("none"), [], [], [], 2, units.grid.periods, exit_types, gone)
        model = with_columns(designer, replace(model, new_values=late.new_values, in_order=columns), columns)
        for group in map(int, ended.group[ended.exit_type.isin(exit_types)].unique()):
            models.append(replace(model, group=group, open=late.open[group].tolist()))
        gone = gone + exit_types
    return models


def _columns(
    designer: Designer, censoring: Model, prompting: Sequence[str], unusable: set[Column]
) -> list[DesignColumn]:
    """The candidates in order: those that use a prompting column, the varying ones lagged, the others, and period."""
    every = [*censoring.in_formula_order, *censoring.timed]
    first = [each for each in every if set(prompting) & set(designer.varying_keys(each.expression))]
    earlier = [
        DesignColumn(f"lag({each.name})", each.term, designer.earlier(each.expression))
        for each in every
        if each in censoring.varying
    ]
    distinct: dict[Expression, DesignColumn] = {}
    for column in (*first, *earlier, *every, DesignColumn("period", "period", Period())):
        if unusable.isdisjoint(columns_in(column.expression)):
            distinct.setdefault(column.expression, column)
    return list(distinct.values())


def with_columns_that_fit(panels: Summable, models: Sequence[LateModel]) -> list[LateModel]:
    """Each keeps its first columns that are not aliased, as many as its leavers and stayers can bear."""
    sums = panels.reduce("Count the rows with new values", partial(_products, models=models, centres={}))
    centres = {key: products[0, 1:] / products[0, 0] for key, (_, products) in sums.items()}
    sums = panels.reduce("Look for aliased columns", partial(_products, models=models, centres=centres))
    chosen = []
    for model in models:
        leavers, products = sums[model.group, model.name]
        room = int(min(leavers, products[0, 0] - leavers) // _ROWS_PER_COLUMN)
        kept = [model.in_order[j] for j in np.flatnonzero(~inverse(products)[1][1:])[:room]]
        baseline, timed, varying = (
            [each for each in side if each in kept] for side in (model.baseline, model.timed, model.varying)
        )
        chosen.append(replace(model, in_order=kept, baseline=baseline, timed=timed, varying=varying))
    return chosen


def _products(
    panel: Panel, models: Sequence[LateModel], centres: dict[Key, np.ndarray]
) -> dict[Key, tuple[float, np.ndarray]]:
    """The number of leavers, and X'X of a constant and the centred columns."""
    by_model = {}
    for model in models_of(panel.group, models):
        key, (rows, outcome) = (panel.group, model.name), panel.rows_and_outcome(model)
        values = [np.broadcast_to(NUMPY.evaluate(x.expression, panel.leaf), rows.shape)[rows] for x in model.in_order]
        design = np.column_stack([np.ones(rows.sum()), np.array(values).T - centres.get(key, 0.0)])
        frequency = panel.frequency[np.nonzero(rows)[0]]
        by_model[key] = frequency @ outcome[rows], (design.T * frequency) @ design
    return by_model


def late_in_sql(fits: Sequence[Fit], groups: range) -> list[LogOdds]:
    """For each reason for censoring, from the fits in the groups that have one."""
    log_odds = []
    for name in dict.fromkeys(fit.model.name for fit in fits):
        model_fits = [fit for fit in fits if fit.model.name == name]
        columns = list(dict.fromkeys(column.expression for fit in model_fits for column in fit.model.columns))
        by_period = np.full((len(groups), len(model_fits[0].time)), -np.inf)
        slopes, centres = np.zeros((2, len(groups), len(columns)))
        for fit in model_fits:
            model = fit.model
            assert isinstance(model, LateModel)
            new_values = model.new_values
            places = model.group, [columns.index(column.expression) for column in model.columns]
            by_period[model.group] = np.where(model.open, fit.by_period()[0], -np.inf)
            slopes[places], centres[places] = fit.slopes[0], fit.centres
        log_odds.append(LogOdds({"group": np.array(groups)}, columns, by_period, slopes, centres, new_values))
    return log_odds
