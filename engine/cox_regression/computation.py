"""The order of work in `cox`: lay out the rows, fit, find the variance, resample."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import ibis
import numpy as np
from ibis import Table

from dr_engine.cox_regression.fitting import RESAMPLED_ROWS, CoxFit, Fitter, Sample, specify
from dr_engine.cox_regression.partial_likelihood import CoxPoint
from dr_engine.cox_regression.truncation import Influence, Windows, solve_adjusted
from dr_engine.inference.design_matrix import CELLS
from dr_engine.inference.newton import sweep
from dr_engine.options import CoxOptions
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.errors import EstimationError, listing
from dr_engine.sql.execution.blocks import Block, Columns
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.design import Designer
from dr_engine.sql.formulas.dialects import SQL
from dr_engine.sql.formulas.terms import Formula
from dr_engine.sql.resampling import resamples
from dr_engine.sql.risk_sets import covariate_rows, with_ticks

_MOST_CANCELLATION = 1e11  # leaves five digits


@dataclass(frozen=True)
class Solved:
    """The estimate for one value of a0, which is 0 in an ordinary fit."""

    a0: float
    point: CoxPoint
    covariance: np.ndarray


class Computation:
    """Computes the estimate on construction."""

    def __init__(self, executor: Executor, cohort: Cohort, formula: Formula, options: CoxOptions, robust: bool) -> None:
        self.executor, self.cohort, self.options, self.robust = executor, cohort, options, robust
        designer, rows = Designer(executor, cohort), covariate_rows(cohort)
        designer.check_domains([formula], rows)
        efron = options.ties != "breslow" and not options.a0
        stored, self.times = self._laid_out(rows)
        events = cohort.endings_with("event")
        self.rows, self.model = specify(executor, designer, stored, "Cox", formula, events=events, efron=efron)
        if formula.strata:
            self.rows = executor.store("Rows, with their strata", self.rows.order_by("subject"))
            executor.drop(stored)
        self.sample = self._sample()
        self.windows = Windows.of(self.sample) if options.truncation else None
        self.fitter = Fitter(self.sample, self.model, self.windows.tilt if self.windows else None)
        self.fit = self.fitter.fit()
        solver = self.fit.solver
        if self.fit.point.times.cancellation > _MOST_CANCELLATION:
            raise EstimationError(
                "The risk scores of rows that enter late are so much larger than the early ones that the risk sets "
                "lose their precision. Subtract a covariate's trend over time, which changes no coefficient, or "
                "drop a term whose coefficient runs to infinity."
            )
        if not solver.converged[0]:
            running = listing(np.array(self.model.terms)[solver.diverging[0]])
            raise EstimationError(
                "The Cox fit did not converge"
                + (f": the coefficient of {running} runs to infinity" if running else "")
                + ". Drop or coarsen a term that orders the events perfectly, or transform extreme values."
            )
        self.free = ~solver.aliased[0]
        likelihood, _, information, _ = self.fitter.derivatives(self.fit.point)
        self.likelihood = float(likelihood[0])
        self.inverse_information = sweep(information, np.where(self.free, 0, np.inf)[None])[0][0]
        self.solved = self._solved()

    def replicate_coefficients(self) -> np.ndarray:
        """(values of a0, replicates, columns); NaN where a replicate has no finite estimate."""
        options, cohort, found = self.options, self.cohort, []
        width, terms = len(self.model.design), np.array([column.term for column in self.model.design])
        batch = min(RESAMPLED_ROWS // max(cohort.size, len(self.times)), 2**22 // width**2)
        for counts, size in resamples(self.executor, self.rows, cohort.pools, options.seed, options.bootstrap, batch):
            sample = self._sample(counts, size)
            fitter = Fitter(sample, self.model, Windows.of(sample).tilt if self.windows else None)
            fit: CoxFit = fitter.fit(self.fit)
            solver, point, values = fit.solver, fit.point, []
            # A replicate that loses a level, perhaps the reference, no longer estimates the same term.
            unidentified = (solver.aliased & self.free) @ (terms[:, None] == terms) | solver.aliased
            for each in self.solved:
                converged = solver.converged
                if each.a0:
                    solution = solve_adjusted(fitter, point, self.free, each.a0)
                    point, converged = solution.point, solution.converged
                value = np.where(solver.diverging, np.copysign(np.inf, point.coefficients), point.coefficients)
                values.append(np.where(converged[:, None] & ~unidentified, value, np.nan))
            found.append(values)
        return np.concatenate(found, 1)

    def _laid_out(self, rows: Table) -> tuple[Table, np.ndarray]:
        options, one = self.options, SQL.constant(1.0)
        weight = rows.weight if options.weights else one
        frequencies = options.weight_type == "frequency"
        rows = rows.mutate(weight=one if frequencies else weight, frequency=weight if frequencies else one)
        enters = self.cohort.delayed or self.cohort.history is not None
        timed = ["exit", *["entry"] * enters, *["window"] * bool(options.truncation)]
        rows, times = with_ticks(self.executor, rows, timed)
        if enters and not options.start:  # at risk from before time 0, so that an event at 0 counts
            rows = rows.mutate(entry_tick=ibis.ifelse(rows.entry == 0, 0, rows.entry_tick))
        rows = rows.drop(*{"entry", "group", *timed})
        return self.executor.store("Rows of the Cox model", rows.order_by("subject")), times

    def _sample(self, counts: Table | None = None, replicates: int = 1) -> Sample:
        block = max(256, CELLS // (len(self.model.design) + 1) // (1 if self.cohort.history is None else 4))
        return Sample.of(self.executor, self.rows, len(self.times) + 1, self.cohort.size, block, counts, replicates)

    def _solved(self) -> list[Solved]:
        point, found = self.fit.point, []
        for a0 in sorted({0.0, *self.options.a0}):
            bread = self.inverse_information
            if a0:
                solution = solve_adjusted(self.fitter, point, self.free, a0)
                if not solution.converged[0]:
                    self.executor.journal.warn(
                        f"The equations for --a0 {a0:g} have no solution, so its rows are empty. a0 refers to every "
                        "covariate at 0, so code the covariates to make 0 a typical subject, or use smaller values."
                    )
                    unknown = replace(point, coefficients=point.coefficients * np.nan)
                    found.append(Solved(a0, unknown, bread * np.nan))
                    continue
                point, bread = solution.point, solution.sensitivity[0]
            covariance = bread
            if self.robust:
                influence = Influence(self.sample, point, self.windows, a0) if self.windows else point.residuals
                meat = self.sample.blocks.reduce("Robust variance", partial(_squares, influence=influence))
                covariance = bread @ meat @ bread.T
            found.append(Solved(a0, point, covariance))
        return found


def _squares(block: Block, influence: Callable[[Columns], np.ndarray]) -> np.ndarray:
    """The sum over subjects of the outer product of their weighted influence; a frequency repeats a subject."""
    rows = block.tables["rows"]
    weighted = influence(rows) * (rows["weight"] * np.sqrt(rows["frequency"]))
    by_subject = np.array([np.bincount(rows["subject"] - block.first, each, block.size) for each in weighted])
    return by_subject @ by_subject.T
