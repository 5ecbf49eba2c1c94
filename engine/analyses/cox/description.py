"""A run of `cox` in words and as plots."""

from collections.abc import Sequence

import numpy as np

from dr_engine.analyses.cox.options import CoxOptions
from dr_engine.conventions.errors import listing
from dr_engine.conventions.option_fields import label
from dr_engine.inference.intervals import Estimate
from dr_engine.models.cox.fitting import CoxModel
from dr_engine.results import citations
from dr_engine.results.figures import Curves, Figure, Forest, Line
from dr_engine.results.findings import Findings
from dr_engine.results.reporter import interval_fact
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.formulas.expressions import Column


def describe(options: CoxOptions, cohort: Cohort, model: CoxModel, robust: bool) -> Findings:
    allowing = ", allowing for events that came too late to be sampled" if options.truncation else ""
    terms = listing(dict.fromkeys(column.term for column in model.design), 8)
    findings = Findings(f"How does the hazard of the event depend on {terms}{allowing}?", cohort.flow, cohort.endings)
    ties = "Efron" if model.efron else "Breslow"
    findings.facts.append(("Model", f"{model.formula}, with {ties}'s rule for ties"))
    findings.methods.append(
        f"A proportional hazards model (Cox 1972) of {model.formula} was fitted with {ties}'s rule for ties."
    )
    findings.citations.append(citations.COX)
    if cohort.endings_with("competing"):
        findings.facts.append(("Competing events", "end time at risk, so the hazard is cause-specific"))
        findings.methods.append("Competing events ended time at risk, so the hazard ratios are cause-specific.")
    if varying := [name for name, variable in cohort.variables.items() if variable.varying]:
        findings.facts.append(("Time-varying", listing(varying)))
        findings.methods.append(f"The values of {listing(varying)} were updated over time.")
    if cohort.delayed:
        findings.methods.append(f"Subjects were at risk only after {options.start}.")
    if options.weights:
        findings.facts.append(("Weights", f"{options.weights}, as {options.weight_type or 'case'} weights"))
        findings.methods.append(f"Rows were weighted by {options.weights}, as {options.weight_type or 'case'} weights.")
    variance = "Wald, with robust variance by subject" if robust else "Wald, with model-based variance"
    if options.truncation:
        variance = "Wald, with the infinitesimal jackknife through the sampling probabilities"
        findings.facts.append(
            ("Right truncation", f"at {options.truncation}{'; the group is a0' if options.a0 else ''}")
        )
        findings.methods.append(
            f"Right truncation at {options.truncation} was corrected by inverse probability weighting "
            "(Vakulenko-Lagun et al. 2019), and independence of time and window was checked by the "
            "conditional Kendall's tau."
        )
        if options.a0:
            findings.methods.append(
                f"A sensitivity analysis took the chance of an event beyond the longest window to be "
                f"{listing(map(label, options.a0))}."
            )
        findings.citations.append(citations.VAKULENKO_LAGUN)
    findings.facts.append(interval_fact(options.level, options.bootstrap, options.seed, variance))
    return findings


def stratum_names(cohort: Cohort, model: CoxModel) -> list[str]:
    factors = model.formula.strata
    levels = [
        (cohort.variables[f.expression.name].levels or {}) if isinstance(f.expression, Column) else {} for f in factors
    ]
    return [
        ", ".join(
            f"{f.label}={names.get(value, label(value))}" for f, names, value in zip(factors, levels, row, strict=True)
        )
        for row in model.strata
    ]


def figures(options: CoxOptions, terms: list[str], estimates: Sequence[Estimate]) -> dict[str, Figure]:
    """`estimates` has the coefficients for each a0, from 0."""
    level, first = f"{100 * options.level:g}% intervals", estimates[0]
    finite = np.where(np.isfinite(first.std_error), 1, np.nan)
    ratios = (np.exp(first.value) * finite, np.exp(first.lower), np.exp(first.upper))
    found: dict[str, Figure] = {
        "forest": Forest(f"Hazard ratios, with {level}", "Hazard ratio", terms, {"": ratios}, 1.0, log=True)
    }
    if options.a0:
        a0 = np.array(sorted({0.0, *options.a0}))
        value, lower, upper = (
            np.array([getattr(each, part) for each in estimates]) for part in ("value", "lower", "upper")
        )
        lines = [Line(term, a0, value[:, j], lower[:, j], upper[:, j]) for j, term in enumerate(terms)]
        x_label = "a0, the chance of an event beyond the longest window"
        found = {
            "sensitivity": Curves(
                f"Sensitivity to positivity, with {level}", x_label, "Coefficient", lines, "points", baseline=0.0
            )
        } | found
    return found
