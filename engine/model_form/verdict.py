"""What the check of the models' form says of the answer."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dr_engine.model_form.suspects import FormCheck
from dr_engine.options import AdaptingOptions
from dr_engine.results.findings import Findings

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
