"""The formulas of treatment, censoring and the hazards, and reading the columns that formulas name."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from dr_engine.discrete_time.options import PeriodOptions
from dr_engine.discrete_time.trial import grid_of
from dr_engine.models.pooled.pooled_fitting import time_effect
from dr_engine.sql.cohort.case_weights import with_case_weights
from dr_engine.sql.cohort.cohort import Cohort, Needs
from dr_engine.sql.cohort.reading import read_cohort, stored
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.expressions import Period, walk
from dr_engine.sql.formulas.terms import ByStatus, Formula, formula_of, parse_by_status, parse_formula
from dr_engine.sql.sources.opening import Sources


@dataclass(frozen=True)
class PooledFormulas:
    censoring: ByStatus
    event: Formula
    competing: Formula
    treatment: Formula
    candidates: Formula

    @property
    def all(self) -> list[Formula]:
        return [
            self.censoring.default,
            self.event,
            self.competing,
            *(terms for _, terms in self.censoring.own),
            self.treatment,
            self.candidates,
        ]


def pooled_formulas(
    options: PeriodOptions, is_column: Callable[[str], bool], default: Formula, treatment: Formula | None = None
) -> PooledFormulas:
    event = parse_formula(options.event_model, periods=True) if options.event_model else default
    return PooledFormulas(
        censoring=parse_by_status("--censoring-model", options.censoring_model, default, periods=True),
        event=event,
        competing=parse_formula(options.competing_model, periods=True) if options.competing_model else event,
        treatment=treatment or Formula(),
        candidates=formula_of(options.candidates, is_column, periods=True),
    )


def read_columns(
    executor: Executor,
    sources: Sources,
    options: PeriodOptions,
    needs: Needs,
    formulas: Sequence[Formula],
    derived: Sequence[str] = (),
    conditions: Sequence[Formula] = (),
) -> Cohort:
    """The cohort, with these formulas' columns but for the `derived`, and then any others that it `needs`.

    The `conditions` are those of the formulas that are not of a model.
    """
    time_effect(options.time_effect, options.knots, grid_of(options)[0])  # a mistake here should not wait for the data
    if options.completed:
        default = () if options.exits else ("0",)
        options = replace(options, censored=(*(options.censored or default), *options.completed))
    parts = [part for formula in formulas for factor in formula.factors for part in walk(factor.expression)]
    if any(isinstance(part, Period) for part in parts) and sources.has_column("period"):
        executor.journal.warn("In formulas, period is the period's number. For the column of that name write `period`.")
    needs = replace(
        needs,
        period=options.period,
        exit_visits=options.timing == "auto",
        cluster=options.cluster,
        weights=options.weights,
        weight_type=options.weight_type,
        references=[name for formula in formulas for name in formula.referenced_columns],
        covariates=(
            *(name for formula in formulas for name in formula.columns if name not in derived),
            *needs.covariates,
        ),
        labels=(
            *needs.labels,
            *(name for formula in formulas for name in formula.categorical_columns if name not in derived),
        ),
    )
    decisive = {name for formula in conditions for name in formula.columns}
    needs = replace(needs, modelled=[name for name in (*needs.covariates, *needs.labels) if name not in decisive])
    cohort = stored(executor, read_cohort(executor, sources, options, needs))
    return with_case_weights(executor, cohort, options.weights, options.weight_type)
