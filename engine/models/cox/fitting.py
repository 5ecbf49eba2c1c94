"""Fitting a Cox model by Newton steps on risk-set sums from SQL."""

from dataclasses import dataclass

import numpy as np
from ibis import Table

from dr_engine.models.cox.censoring import Censoring
from dr_engine.models.cox.event_times import event_times
from dr_engine.models.cox.partial_likelihood import CoxPoint, RowKernel, derivatives
from dr_engine.models.cox.wide_sums import WideSums
from dr_engine.models.newton import ESTIMATE_TOLERANCE, REPLICATE_TOLERANCE, Derivatives, Newton
from dr_engine.models.sample import Sample
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.design import DesignColumn, Designer
from dr_engine.sql.formulas.terms import Formula
from dr_engine.sql.risk_sets.cox_sums import RiskModel, RiskSetSums, with_stratum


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
