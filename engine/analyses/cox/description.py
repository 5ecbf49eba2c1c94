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
from dr_engine.results.findings import Findings, add_clusters, add_weights
from dr_engine.results.reporter import interval_fact
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.formulas.expressions import Column


def describe(options: CoxOptions, cohort: Cohort, model: CoxModel, method: str, robust: bool) -> Findings:
    allowing = ", allowing for events that came too late to be sampled" if options.truncation else ""
    question = f"How does the {'risk' if options.fine_gray else 'hazard'} of {{event}} depend on {{terms}}{allowing}?"
    findings = Findings(question, cohort.flow, cohort.exit_types, method)
    findings.terms = list(dict.fromkeys(column.term for column in model.design))
    findings.column_terms = {column.name: column.term for column in model.design}
    findings.references = list(dict.fromkeys(column.reference for column in model.design if column.reference))
    ties = "Efron" if model.efron else "Breslow"
    findings.facts.append(("Model", f"{model.formula}, with {ties}'s rule for ties"))
    kind = "subdistribution hazards model (Fine and Gray 1999)" if options.fine_gray else "hazards model (Cox 1972)"
    findings.methods.append(f"A proportional {kind} of {model.formula} was fitted with {ties}'s rule for ties.")
    findings.citations.append(citations.FINE_GRAY if options.fine_gray else citations.COX)
    if model.risk.competing:
        findings.facts.append(("Competing events", "stay in the risk set, so all hazards are subdistribution hazards"))
        findings.methods.append(
            "Subjects with a competing event stayed at risk, weighted by the Kaplan–Meier curve of censoring."
        )
    elif cohort.exit_types_with("competing"):
        findings.facts.append(("Competing events", "end time at risk, so the hazard is cause-specific"))
        findings.methods.append("Competing events ended time at risk, so the hazard ratios are cause-specific.")
    if varying := [name for name, variable in cohort.variables.items() if variable.varying]:
        findings.facts.append(("Time-varying", listing(varying)))
        findings.methods.append(f"The values of {listing(varying)} were updated over time.")
    if options.changing:
        change = f"{listing(options.changing)}, at {listing(map(label, options.change_at))}"
        findings.facts.append(("Coefficients change", change))
        findings.methods.append(f"Coefficients were allowed to change for {change}.")
    if cohort.delayed:
        findings.methods.append(f"Subjects were at risk only after {options.start}.")
    add_weights(findings, options.weights, options.weight_type)
    add_clusters(findings, options.cluster)
    variance = "Wald, with robust variance by subject" if robust else "Wald, with model-based variance"
    if options.cluster:
        variance = "Wald, with robust variance by cluster"
    if options.predict is not None:
        combined = cohort.exit_types_with("competing") and not options.fine_gray
        source = (
            "a model of each cause, with the same terms and a jackknife variance"
            if combined
            else "the model and its baseline"
        )
        held = ", with the covariates held constant" if varying else ""
        findings.facts.append(("Predictions", f"from {source}{held}; the group is the profile"))
        findings.methods.append(f"Absolute risks were predicted from {source}{held}.")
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


def _forest(options: CoxOptions, model: CoxModel, estimate: Estimate, level: str, splines: Sequence[str]) -> Forest:
    """A factor's reference level stands at 1, before the others. `splines` have plots of their own."""
    finite = np.where(np.isfinite(estimate.std_error), 1, np.nan)
    ratios = np.exp([estimate.value * finite, estimate.lower, estimate.upper]).T
    rows: dict[str, np.ndarray] = {}
    for column, ratio in zip(model.design, ratios, strict=True):
        if column.term in splines:
            continue
        if column.reference:
            rows.setdefault(f"{column.reference} (reference)", np.array([1, np.nan, np.nan]))
        rows.setdefault(column.name, ratio)
    name = "Subdistribution hazard ratio" if options.fine_gray else "Hazard ratio"
    value, lower, upper = np.array(list(rows.values())).T
    return Forest(f"{name}s for {{event}}, with {level}", name, list(rows), {"": (value, lower, upper)}, 1.0, log=True)


def figures(
    options: CoxOptions, model: CoxModel, estimates: Sequence[Estimate], splines: Sequence[str]
) -> dict[str, Figure]:
    """`estimates` has the coefficients for each a0, from 0."""
    level, terms = f"{100 * options.level:g}% intervals", model.terms
    # A program may ask for the forest of a model that is all splines.
    forest = _forest(
        options, model, estimates[0], level, splines if set(splines) < {c.term for c in model.design} else ()
    )
    plots: dict[str, Figure] = {"forest": forest}
    if options.a0:
        a0 = np.array(sorted({0.0, *options.a0}))
        value, lower, upper = (
            np.array([getattr(each, part) for each in estimates]) for part in ("value", "lower", "upper")
        )
        lines = [Line(term, a0, value[:, j], lower[:, j], upper[:, j]) for j, term in enumerate(terms)]
        x_label = "a0, the chance of an event beyond the longest window"
        plots = {
            "sensitivity": Curves(
                f"Sensitivity to positivity, with {level}",
                x_label,
                "Coefficient",
                lines,
                "points",
                baseline=0.0,
                timed=False,
            )
        } | plots
    return plots
