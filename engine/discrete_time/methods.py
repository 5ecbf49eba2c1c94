"""The methods of `estimate` and `emulate`. Every other file knows a method by its entry here."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from enum import Enum, auto
from pkgutil import resolve_name
from typing import Any

from dr_engine.results import citations


class ModelKind(Enum):
    """The models that a method can need."""

    WEIGHTS = auto()  # of leaving late, of treatment and of censoring
    HAZARDS = auto()
    COVARIATES = auto()
    POPULATION = auto()  # of the propensity, if the estimate is not about everyone


class SumsOf(Enum):
    """What is added up over the units for a method's risk."""

    COUNTS = auto()
    EXPECTATIONS = auto()  # of the hazard models, along the covariates' paths
    REGRESSIONS = auto()


@dataclass(frozen=True)
class Method:
    """`risk` and `influence` name functions in `estimators/`. They are imported on use, so that `--help` stays quick.

    A method that is not `bounded` can give a curve that falls, or that leaves [0, 1].
    """

    name: str
    needs: tuple[ModelKind, ...]
    sums: SumsOf
    risk: str
    influence: str | None
    bounded: bool
    words: str
    citation: str

    def __str__(self) -> str:
        return self.name

    @property
    def in_words(self) -> str:
        return self.words.format(self.name)

    @property
    def safeguards(self) -> int:
        """How many sets of models it has, either of which is meant to suffice."""
        return (ModelKind.WEIGHTS in self.needs) + (ModelKind.HAZARDS in self.needs)


def estimator(function: str) -> Callable[..., Any]:
    return resolve_name(f"{__package__}.estimators.{function}")


KM = Method(
    name="km",
    needs=(),
    sums=SumsOf.COUNTS,
    risk="km_and_ipcw:crude_risk",
    influence="km_and_ipcw:crude_influence",
    bounded=True,
    words="the unadjusted product-limit estimator ({}; Kaplan and Meier 1958)",
    citation=citations.KAPLAN_MEIER,
)
IPCW = Method(
    name="ipcw",
    needs=(ModelKind.WEIGHTS, ModelKind.POPULATION),
    sums=SumsOf.COUNTS,
    risk="km_and_ipcw:weighted_risk",
    influence="km_and_ipcw:weighted_influence",
    bounded=True,
    words="the product-limit estimator with inverse probability weights ({}; Robins and Finkelstein 2000)",
    citation=citations.ROBINS_FINKELSTEIN,
)
GFORMULA = Method(
    name="gformula",
    needs=(ModelKind.HAZARDS, ModelKind.COVARIATES),
    sums=SumsOf.EXPECTATIONS,
    risk="gformula:risk",
    influence=None,
    bounded=True,
    words="the parametric g-formula ({}; Kawahara et al. 2020)",
    citation=citations.KAWAHARA,
)
DR = Method(
    name="dr",
    needs=(ModelKind.WEIGHTS, ModelKind.HAZARDS, ModelKind.COVARIATES),
    sums=SumsOf.EXPECTATIONS,
    risk="dr:risk",
    influence=None,
    bounded=False,
    words="the hazard estimator of Kawahara et al. 2020, their equation 7 ({})",
    citation=citations.KAWAHARA,
)
AIPCW = Method(
    name="aipcw",
    needs=(ModelKind.WEIGHTS, ModelKind.HAZARDS, ModelKind.COVARIATES),
    sums=SumsOf.EXPECTATIONS,
    risk="aipcw:risk",
    influence="aipcw:influence",
    bounded=False,
    words="augmented inverse probability of censoring weighting ({}; Tsiatis 2007), which is consistent if the "
    "censoring model is right or the event and covariate models are",
    citation=citations.TSIATIS,
)
ICE = Method(
    name="ice",
    needs=(ModelKind.HAZARDS, ModelKind.POPULATION),
    sums=SumsOf.REGRESSIONS,
    risk="tmle:plain_risk",
    influence=None,
    bounded=False,
    words="sequential regression, or iterated conditional expectations ({}; Bang and Robins 2005)",
    citation=citations.BANG_ROBINS,
)
TMLE = Method(
    name="tmle",
    needs=(ModelKind.WEIGHTS, ModelKind.HAZARDS, ModelKind.POPULATION),
    sums=SumsOf.REGRESSIONS,
    risk="tmle:targeted_risk",
    influence="tmle:influence",
    bounded=False,
    words="targeted sequential regression with a linear fluctuation ({}; van der Laan and Gruber 2012), which is "
    "consistent if the models of the weights are right or the outcome regressions are",
    citation=citations.VAN_DER_LAAN_GRUBER,
)
METHODS = (AIPCW, TMLE, DR, IPCW, GFORMULA, ICE, KM)  # the first of these that a run has is its headline


def named(names: Iterable[str]) -> tuple[Method, ...]:
    by_name = {method.name: method for method in METHODS}
    return tuple(by_name[name] for name in names)


def names_of(methods: Iterable[Method]) -> tuple[str, ...]:
    return tuple(method.name for method in methods)


def ranked(methods: Collection[Method]) -> list[Method]:
    """With the headline first."""
    return [method for method in METHODS if method in methods]


def needing(models: ModelKind, methods: Iterable[Method] = METHODS) -> list[Method]:
    return [method for method in methods if models in method.needs]


def summing(kind: SumsOf, methods: Iterable[Method] = METHODS) -> list[Method]:
    return [method for method in methods if method.sums is kind]
