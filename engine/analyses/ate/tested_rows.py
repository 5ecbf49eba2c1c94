"""The rows of `ate`'s models, as score tests need them.

A Cox model's residual is the martingale residual, and its variance the expected number of events. That ignores how the
risk sets' means drift, and makes a test a little conservative. Past two levels, the treatment has a test for each.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dr_engine.analyses.ate.nuisance import Nuisance
from dr_engine.model_form.fits import RowKernel
from dr_engine.model_form.scores import ModelRows, variance_of
from dr_engine.models.cox.event_times import padded
from dr_engine.models.cox.partial_likelihood import CoxPoint, while_at_risk
from dr_engine.models.design_matrix import case_weights, chunks, is_among
from dr_engine.models.propensity import Propensity
from dr_engine.sql.execution.blocks import Block, Columns, add
from dr_engine.sql.formulas.dialects import NUMPY
from dr_engine.sql.formulas.expressions import Column, Expression
from dr_engine.sql.resampling import scrambled

_ROWS_AT_ONCE = 8_192
_ESTIMATE = np.zeros(1, int)


class CoxRows:
    """Follow-up counts `until` a time rank."""

    def __init__(self, point: CoxPoint, until: int | None) -> None:
        self._point, self._until = point, until
        self._running, self._relief = point.times.running(point.times.ties.first[0]), padded(point.times.ties.first[1])

    def events(self, rows: Columns, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whether each has the event, and how many it is expected to have."""
        point, event = self._point, is_among(rows["exit_type"], self._point.model.events)
        event &= rows["exit_rank"] <= (np.inf if self._until is None else self._until)
        hazard = while_at_risk(self._running, self._relief, *point.risk_sets(rows, _ESTIMATE, self._until), event)
        return event, (hazard * point.scores(design, rows, _ESTIMATE))[0]

    def __call__(self, rows: Columns, rate: float) -> ModelRows:
        design = self._point.design(rows)
        event, expected = self.events(rows, design)
        # Its non-events are all the other subjects of each risk set, so the events are always the fewer.
        outcomes = np.array([np.inf, rows["frequency"] @ event / rate])
        return _rows(rows, np.vstack([np.ones(len(event)), design]), event - expected, expected, outcomes)


@dataclass(frozen=True)
class TreatmentRows:
    model: Propensity
    level: int

    def __call__(self, rows: Columns, rate: float) -> ModelRows:
        design, received = self.model.design(rows), self.model.received(rows)[self.level]
        chance = self.model.probabilities(design, slice(1))[0, self.level]
        outcomes = np.bincount(received, rows["frequency"], 2) / rate
        return _rows(rows, design, received - chance, chance * (1 - chance), outcomes)


def _rows(
    rows: Columns, design: np.ndarray, residual: np.ndarray, expected: np.ndarray, outcomes: np.ndarray
) -> ModelRows:
    def value(expression: Expression) -> np.ndarray:
        return NUMPY.evaluate(expression, lambda part: rows[part.name] if isinstance(part, Column) else None)

    variance = variance_of(residual, expected) * case_weights(rows) * rows["weight"]
    return ModelRows(design, residual * case_weights(rows), variance, outcomes, value)


def over_fits(
    block: Block, fits: Mapping[Hashable, CoxRows | TreatmentRows], rate: float, kernel: RowKernel
) -> dict[Hashable, Any]:
    """On the subjects who are drawn at this `rate`."""
    every, sums = block.tables["rows"], dict[Hashable, Any]()
    if offered := block.tables.get("offered"):  # the columns that no model has yet
        order = np.argsort(offered["subject"])[every["subject"] - block.first]
        every = {name: column[order] for name, column in offered.items()} | every
    drawn = np.flatnonzero(scrambled(every["subject"].astype(np.int64), 0, 3) < rate * 2.0**32)
    for chunk in chunks(len(drawn), 1, _ROWS_AT_ONCE):
        rows = {name: column[drawn[chunk]] for name, column in every.items()}
        sums = add(sums, {key: kernel(key, rows_of(rows, rate)) for key, rows_of in fits.items()})
    return sums


def weight_sums(block: Block, nuisance: Nuisance) -> np.ndarray:
    """By level, the sums of the weights and of their squares, over those who are not censored before the horizon."""
    rows, model = block.tables["rows"], nuisance.propensity
    received = model.received(rows)
    weight = 1 / (model.probabilities(model.design(rows), slice(1))[0] * received).sum(0)
    for hazard in filter(None, nuisance.censoring):
        censored, expected = CoxRows(hazard.point, hazard.last_rank).events(rows, hazard.point.design(rows))
        weight = np.where(censored, 0, weight * np.exp(expected))
    weight = weight * rows["weight"]
    return np.array([received @ (weight * rows["frequency"]), received @ (weight**2 * rows["frequency"])])
