"""Fitting a Cox model, from risk-set sums that are made in SQL or in blocks."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from ibis import Table

from dr_engine.models.cox.event_times import event_times
from dr_engine.models.cox.partial_likelihood import Censoring, CoxPoint, RowKernel, derivatives
from dr_engine.models.design_matrix import case_weights, design_matrix, is_among, row_multiplicity
from dr_engine.models.newton import ESTIMATE_TOLERANCE, REPLICATE_TOLERANCE, Derivatives, Newton
from dr_engine.models.sample import Sample
from dr_engine.sql.execution.blocks import Block
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.design import DesignColumn, Designer
from dr_engine.sql.formulas.dialects import NUMPY
from dr_engine.sql.formulas.terms import Formula
from dr_engine.sql.risk_sets.cox_sums import RiskModel, RiskSetSums, with_stratum

# `RiskSetSums` from the blocks, for a model with so many columns that SQL's sum for each is the slower way.

_FEWEST_COLUMNS = 40
_MOST_CELLS = 2**21  # each block has a sum for every stratum, time rank and column


@dataclass(frozen=True)
class WideSums:
    sample: Sample
    model: RiskModel
    strata: int

    @property
    def is_quicker(self) -> bool:
        columns, has_entries = len(self.model.columns), "entry_rank" in self.sample.rows.columns
        cells = 2 * self.sample.replicates * self.strata * self.sample.time_ranks * columns
        return columns >= _FEWEST_COLUMNS and cells <= _MOST_CELLS and not (has_entries or self.model.competing)

    def at(self, replicates: np.ndarray, coefficients: np.ndarray) -> pd.DataFrame:
        shape = len(replicates), self.strata, self.sample.time_ranks, 2
        kernel = _Kernel(self.model, self.sample.replicates, replicates, coefficients, shape)
        sums = self.sample.blocks.reduce("Risk-set sums by exit", kernel)
        cells = np.flatnonzero(sums[:, 0])
        replicate, stratum, time_rank, event = np.unravel_index(cells, shape)
        keys = {"replicate": replicates[replicate], "stratum": stratum, "time_rank": time_rank, "event": event == 1}
        names = ["multiplicity", "weight", "s0", *(f"s1_{j}" for j in range(len(self.model.columns)))]
        return pd.concat([pd.DataFrame(keys), pd.DataFrame(sums[cells], columns=names)], axis=1)


@dataclass(frozen=True)
class _Kernel:
    model: RiskModel
    count: int
    replicates: np.ndarray
    coefficients: np.ndarray
    shape: tuple[int, int, int, int]

    def __call__(self, block: Block) -> np.ndarray:
        """(replicates x strata x time ranks x whether an event, 3 + columns)."""
        from scipy.sparse import csr_array

        rows, model = block.tables["rows"], self.model
        design, size = design_matrix(model.columns, rows, model.centres), len(rows["subject"])
        time_rank = rows["exit_rank"] - is_among(rows["exit_type"], model.leave_first)
        place = (
            rows[model.stratum] if model.stratum else 0 * time_rank,
            time_rank,
            is_among(rows["exit_type"], model.events),
        )
        cell, cells = np.ravel_multi_index(place, self.shape[1:]), int(np.prod(self.shape[1:]))
        by_row, parts = np.ascontiguousarray(design.T), []
        for multiplicity, coefficients in zip(
            row_multiplicity(block, self.count)[self.replicates], self.coefficients, strict=True
        ):
            weight = multiplicity * case_weights(rows)
            score = weight * NUMPY.apply("bounded_exp", by_row @ coefficients)
            totals = [np.bincount(cell, each, cells) for each in (multiplicity * rows["frequency"], weight, score)]
            parts.append(
                np.column_stack([*totals, csr_array((score, (cell, np.arange(size))), (cells, size)) @ by_row])
            )
        return parts[0] if len(parts) == 1 else np.vstack(parts)


# Fitting a Cox model by Newton steps on risk-set sums from SQL.


@dataclass(frozen=True)
class CoxModel:
    """`strata` holds each stratum's values of the formula's strata factors."""

    name: str
    formula: Formula
    design: list[DesignColumn]
    risk: RiskModel
    extent: np.ndarray
    strata: np.ndarray
    efron: bool

    @property
    def terms(self) -> list[str]:
        return [column.name for column in self.design]


def specify(
    executor: Executor,
    designer: Designer,
    rows: Table,
    name: str,
    formula: Formula,
    *,
    events: list[int],
    efron: bool,
    leave_first: tuple[int, ...] = (),
    design: list[DesignColumn] | None = None,
) -> tuple[Table, CoxModel]:
    """The model, and the rows with its stratum column if it has strata. `design` is by default the formula's."""
    formula = designer.with_indicators(formula)
    design = design or designer.distinct_columns(formula)
    columns = [column.expression for column in design]
    centres, extent = designer.centres_and_extents(design, rows)
    stratum, strata = None, np.empty((1, 0))
    if formula.strata:
        stratum = f"stratum{len(rows.columns)}"
        rows, strata = with_stratum(
            executor, rows, stratum, [designer.bind(each.expression) for each in formula.strata]
        )
    risk = RiskModel(columns, centres, events, stratum, leave_first)
    return rows, CoxModel(name, formula, design, risk, extent, strata, efron)


@dataclass(frozen=True)
class CoxFit:
    """`observed` is the events' weighted sum of each covariate, as (columns, risk sets), in a fit from zero.

    `derivatives` are those at the `point`, if the fit had need of them.
    """

    point: CoxPoint
    solver: Newton
    null_likelihood: float
    observed: np.ndarray | None = None
    derivatives: Derivatives | None = None


class Fitter:
    """One model on one sample. `tilt` (replicates, time ranks) is exp(offset), as a function of the exit."""

    def __init__(self, sample: Sample, model: CoxModel, tilt: np.ndarray | None = None) -> None:
        self.sample, self.model, self.tilt = sample, model, tilt
        self._censoring = Censoring.of(sample, model.risk) if model.risk.competing else None
        entries = "entry_rank" in sample.rows.columns
        self._sums: RiskSetSums | WideSums = WideSums(sample, model.risk, len(model.strata))
        if not self._sums.is_quicker:
            self._sums = RiskSetSums(sample.executor, sample.rows, model.risk, sample.resample, entries=entries)

    def point(
        self, coefficients: np.ndarray, active: np.ndarray | None = None, extra: np.ndarray | None = None
    ) -> CoxPoint:
        active = np.arange(len(coefficients)) if active is None else active
        sums = self._sums.at(active, coefficients[active])
        model, uncensored = self.model, self._censoring.before if self._censoring else None
        times = event_times(sums, len(model.strata), self.sample.time_ranks, model.efron, self.tilt, extra, uncensored)
        return CoxPoint(model.risk, coefficients.copy(), active, times, self.tilt, self._censoring)

    def derivatives(self, point: CoxPoint, scale: np.ndarray | None = None) -> Derivatives:
        sums = self.sample.blocks.reduce(f"Fit the {self.model.name} model", RowKernel(point, scale))
        return derivatives(point, sums, scale)

    def fit(self, estimate: CoxFit | None = None) -> CoxFit:
        """From zero; or, for replicates, from the `estimate`."""
        width = len(self.model.design)
        start = (
            np.zeros((1, width)) if estimate is None else estimate.point.coefficients.repeat(self.sample.replicates, 0)
        )
        solver = Newton(start, self.model.extent, ESTIMATE_TOLERANCE if estimate is None else REPLICATE_TOLERANCE)
        solver.converged[:], likelihoods, observed = not width, [], None
        while width and not solver.done:
            point = self.point(solver.coefficients, solver.active)
            if estimate is None and observed is None:  # every risk score is still 1
                observed = point.times.failing[1:].copy()
            sums = self.derivatives(point)
            likelihoods.append(sums.likelihood[0])
            solver.update(sums)
            if estimate is None and solver.done and self._is_same(point.coefficients, solver.coefficients):
                return CoxFit(point, solver, likelihoods[0], observed, sums)
            del point  # or two sets of sums by time would be held
        return CoxFit(self.point(solver.coefficients), solver, likelihoods[0] if width else np.nan, observed)

    def _is_same(self, before: np.ndarray, after: np.ndarray) -> bool:
        """Whether a step changes no ratio in nine digits: between subjects, for one unit, or against the baseline."""
        reach = np.maximum(1, self.model.extent + np.abs(self.model.risk.centres))
        return bool((np.abs(after - before) * reach).sum() < 1e-9)
