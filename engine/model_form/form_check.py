"""The check of the models' form: terms that a weight model lacks, and what they do to the answer.

A doubly robust estimate is biased by a term only if both sides lack it. Let z1 and z2 be its standardised scores in a
weight model and in a model of the outcome. For a treatment that is given once, the bias is about

    |z1 . z2| / sqrt(subjects)   standard errors

Elsewhere that is only a guide to whether the terms are worth adding to the outcome's side, and estimating again.
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from dr_engine.conventions.errors import DrEngineError
from dr_engine.inference.failures import MethodFailure
from dr_engine.model_form.candidates import Candidate, covariates_of, splines, with_term
from dr_engine.model_form.fitted_models import EVENT, Fits, ModelOption
from dr_engine.model_form.scores import chi_square
from dr_engine.model_form.screening import Screened, products, screen
from dr_engine.options import AdaptingOptions
from dr_engine.results.findings import Findings
from dr_engine.sql.formulas.terms import Formula

_MARGIN = 8  # by which a chi-square must pass its degrees of freedom
_BY_CHANCE = 4  # so much of it is discounted before a sample's score is scaled up to the cohort's
_MOST_PRODUCTS, _MOST_TERMS = 60, 5
_WORTH_TRYING, _BEYOND_DOUBT = 0.25, 2.0  # standard errors
_FOR_WHAT_CHANGES = 3  # it also acts through its later values, which no hazard's score shows


@dataclass(frozen=True)
class FormCheck:
    """The `terms` that may matter. With them the risks have `moved` by so much, in the shape of the analysis's own.

    If those were not estimated again, the bias is `predicted_bias` in standard errors, and it is `sure` or only
    possible.
    """

    terms: tuple[str, ...] = ()
    moved: np.ndarray | None = None
    predicted_bias: float = 0.0
    sure: bool = False


def check_form(fits: Fits, moved_by: Callable[[Mapping[ModelOption, Formula]], np.ndarray]) -> FormCheck:
    """`moved_by` estimates again under other formulas of the outcome, and the same weights."""
    of_weights = [key for key, fit in fits.each.items() if fit.model_option.is_of_weights]
    if len(of_weights) in (0, len(fits.each)):
        return FormCheck()
    covariates = covariates_of(fits)
    candidates = [*splines(covariates), *products(fits, covariates, _MOST_PRODUCTS, of_weights)]
    screened = screen(fits, candidates) if candidates else {}
    biases = {each: _biases(fits, screened, each) for each in candidates}
    suspects = sorted(candidates, key=lambda each: -round(biases[each][0], 6))[:_MOST_TERMS]
    suspects = [each for each in suspects if biases[each][0] > max(_WORTH_TRYING, biases[suspects[0]][0]) / 10]
    possible = sum(biases[each][0] for each in suspects)
    if possible <= _WORTH_TRYING:
        return FormCheck()

    terms = tuple(each.text for each in suspects)
    if (sure := max(biases[each][1] for each in suspects)) > _BEYOND_DOUBT:
        return FormCheck(terms, predicted_bias=sure, sure=True)
    formulas = {
        model_option: formula for model_option, formula in fits.formulas.items() if not model_option.is_of_weights
    }
    for each, model_option in product(suspects, formulas):
        formulas[model_option] = (
            with_term(formulas[model_option], each) if each.suits(fits, model_option) else formulas[model_option]
        )
    try:
        return FormCheck(terms, moved_by(formulas))
    except (MethodFailure, DrEngineError):
        return FormCheck(terms, predicted_bias=possible)


def _biases(fits: Fits, screened: Mapping[Hashable, Screened], candidate: Candidate) -> tuple[float, float]:
    """In standard errors, the most that is possible in any group, and the most for which the formula holds."""
    changes = fits.trials > 1 or any(map(fits.designer.changes_over_time, candidate.columns))
    scores = {key: of_fit.standardised(candidate) for key, of_fit in screened.items()}
    possible, sure = dict[int, float](), 0.0
    for key, z in scores.items():
        fit, (statistic, degrees) = fits.each[key], chi_square(z)
        if not (fit.model_option.is_of_weights and statistic > degrees + _MARGIN):
            continue
        z1, size = _in_the_cohort(z, fit.share), np.sqrt(fit.subjects)
        # Leaving, unlike a treatment given once, biases only the share of the follow-up that it takes away.
        reach = 1.0 if fit.given_once else np.sqrt(min(1, screened[key].tests.sums.outcomes[1] / fit.subjects))
        for other, outcome in fits.each.items():
            if outcome.model_option.is_of_weights or outcome.group != fit.group or not len(scores.get(other, ())):
                continue
            z2 = _in_the_cohort(scores[other], outcome.share)
            strength = _FOR_WHAT_CHANGES * max(1, np.sqrt(z2 @ z2)) if changes else np.sqrt(z2 @ z2)
            possible[fit.group] = possible.get(fit.group, 0) + reach * np.sqrt(z1 @ z1) * strength / size
            if fit.given_once and outcome.model_option == EVENT and not changes and len(z1) == len(z2):
                sure = max(sure, abs(z1 @ z2) / size)
    return max(possible.values(), default=0.0), sure


def _in_the_cohort(z: np.ndarray, share: float) -> np.ndarray:
    statistic, degrees = chi_square(z)
    beyond_chance = max(0, 1 - (degrees + _BY_CHANCE) / statistic) if statistic else 0
    return np.nan_to_num(z) * np.sqrt(beyond_chance / share)


# What the check of the models' form says of the answer.

MATTERS = 0.5  # standard errors


@dataclass(frozen=True)
class FormEvidence:
    """These `terms` `move` the answer by so many standard errors, or perhaps do if that is not `sure`."""

    terms: tuple[str, ...]
    move: float
    sure: bool
    adapted: bool


def add_form(
    findings: Findings,
    options: AdaptingOptions,
    form: FormCheck | None,
    answer: Any,
    errors: np.ndarray,
    reference: int,
) -> None:
    """`answer` picks each group's answer from the risks, and `errors` are their standard errors."""
    if form is None:
        why = "--no-check was given" if options.no_check else "the check needs a doubly robust method"
        findings.facts.append(("Form of the models", f"not checked: {why}"))
        return
    move = form.predicted_bias
    if form.moved is not None:
        risks = form.moved[answer]
        differences = (risks - risks[reference]) / np.hypot(errors, errors[reference])
        move = float(np.nan_to_num(np.abs([risks / errors, differences])).max())
    findings.evidence["form"] = FormEvidence(form.terms, move, form.sure or form.moved is not None, options.adapts)
    verdict = (
        "they lack terms that may matter" if move > MATTERS else "no spline or product that they lack moves the answer"
    )
    findings.facts.append(("Form of the models", f"checked: {verdict}"))
