"""An analysis's fitted models, as the score tests need them, and their formulas as options."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from dr_engine.conventions.spelling import spelling
from dr_engine.model_form.scores import ModelRows
from dr_engine.options import AdaptingOptions
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.design import DesignColumn, Designer
from dr_engine.sql.formulas.terms import ByStatus, Formula

Options = TypeVar("Options", bound=AdaptingOptions)
RowKernel = Callable[[Hashable, ModelRows], Any]  # of a fit's key, and some of its rows


@dataclass(frozen=True)
class ModelOption:
    """A formula that the user can give: an option and, for `CODE ~ terms`, the codes."""

    option: str
    codes: str = ""

    @property
    def is_of_weights(self) -> bool:
        return self in (TREATMENT, replace(CENSORING, codes=self.codes))

    def __str__(self) -> str:
        return f"{self.option.removesuffix('_model')} {self.codes}".strip()

    def typed(self, formula: Formula) -> str:
        return f"{self.codes} ~ " * bool(self.codes) + formula.typed


TREATMENT, CENSORING = ModelOption("treatment_model"), ModelOption("censoring_model")
EVENT, COMPETING = ModelOption("event_model"), ModelOption("competing_model")


def options_by_status(model_option: ModelOption, formulas: ByStatus) -> list[tuple[ModelOption, Formula]]:
    """In the order of `ByStatus.assigned`, which lacks the last if no code is left for it."""
    return [
        *((replace(model_option, codes=",".join(codes)), formula) for codes, formula in formulas.own),
        (model_option, formulas.default),
    ]


@dataclass(frozen=True)
class TestedFit:
    """A formula's fit in a `group` of so many `subjects`. The tests see this `share` of its information.

    It has so many `columns` besides any time effect, and these `coefficients` by term, each term's largest in size. A
    treatment is `given_once` if it is decided at baseline.
    """

    model_option: ModelOption
    group: int
    subjects: float
    share: float
    columns: int
    coefficients: Mapping[str, float] = field(default_factory=dict)
    given_once: bool = False


def largest_by_term(columns: Sequence[DesignColumn], coefficients: np.ndarray) -> dict[str, float]:
    largest: dict[str, float] = {}
    for column, coefficient in zip(columns, coefficients, strict=True):
        largest[column.term] = max(largest.get(column.term, 0.0), abs(coefficient))
    return largest


@dataclass(frozen=True)
class Fits:
    """`reduce` adds up a kernel over the rows of the fits with these keys. `effective_sizes` are the weights' own.

    A formula can take no term of the columns that it is `barred` from. Pooled models have `periods`.
    """

    executor: Executor
    cohort: Cohort
    designer: Designer
    formulas: Mapping[ModelOption, Formula]
    each: Mapping[Hashable, TestedFit]
    reduce: Callable[[str, Sequence[Hashable], RowKernel], dict[Hashable, Any]]
    effective_sizes: Callable[[], np.ndarray]
    barred: Mapping[ModelOption, set[str]]
    periods: int = 0
    trials: int = 1

    def of(self, model_option: ModelOption) -> list[Hashable]:
        return [key for key, fit in self.each.items() if fit.model_option == model_option]


def with_formulas(options: Options, formulas: Mapping[ModelOption, Formula]) -> Options:
    """As if the user had typed them."""
    texts: dict[str, list[str]] = {}
    for model_option, formula in formulas.items():
        texts.setdefault(model_option.option, []).append(model_option.typed(formula))
    declared = type(options).__dataclass_fields__
    read = {name: declared[name].metadata["read"](typed if typed[1:] else typed[0]) for name, typed in texts.items()}
    return replace(options, **read)


def as_options(formulas: Mapping[ModelOption, Formula]) -> str:
    return spelling().setting(
        (model_option.option, model_option.typed(formula)) for model_option, formula in formulas.items()
    )
