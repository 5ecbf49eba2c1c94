"""A run of `ate` in words and as plots."""

import numpy as np

from dr_engine.analyses.ate.diagnostics import BINS
from dr_engine.analyses.ate.estimators import METHODS
from dr_engine.analyses.ate.fitting import Fitted
from dr_engine.analyses.ate.models import Models, Treatment
from dr_engine.analyses.ate.options import AteOptions
from dr_engine.analyses.ate.risks import Risks
from dr_engine.conventions.wording import placeholder
from dr_engine.results import citations
from dr_engine.results.figures import Curves, Figure, Forest, Line, methods_side_by_side, thinned
from dr_engine.results.findings import Comparison, Findings, add_clusters, add_weights, with_sizes
from dr_engine.results.population import add_population
from dr_engine.results.reporter import caps_text, interval_fact
from dr_engine.sql.cohort.cohort import Cohort

_ESTIMATORS = {
    "gformula": "the g-formula (gformula)",
    "iptw": "inverse probability of treatment and censoring weighting (iptw)",
    "aiptw": "doubly robust augmented weighting (aiptw)",
}


def describe(
    options: AteOptions,
    cohort: Cohort,
    treatment: Treatment,
    reference: int,
    models: Models,
    fitted: Fitted,
    sizes: np.ndarray,
) -> Findings:
    question = "What would the risk of {outcome} be by {times}, had everyone received each level of {column}?"
    names, headline = treatment.names, next(method for method in reversed(METHODS) if method in models.methods)
    comparison = Comparison(
        options.treatment or "", names, treatment.codes, reference, causal=True, place="under treatment"
    )
    findings = Findings(
        question, cohort.flow, cohort.exit_types, headline, comparison, citations=[citations.OZENNE, citations.COX]
    )
    findings.facts.append(("Treatment", with_sizes(names, sizes)))
    if options.horizon:
        findings.facts.append(
            ("Horizon", f"follow-up ends at {placeholder('time', str(options.horizon))} in every model")
        )
        findings.methods.append(f"Follow-up was cut at time {options.horizon:g} before any model was fitted.")
    findings.methods.append(
        f"Risks under each level of {options.treatment} were estimated by "
        f"{', '.join(_ESTIMATORS[method] for method in models.methods)} (Ozenne et al. 2020)."
    )
    for model, fit in zip(models.hazards, fitted.fits, strict=True):
        if model and fit:
            findings.facts.append((f"Model: {model.name}", f"Cox, {model.formula}"))
            findings.methods.append(f"The {model.name} hazard was a Cox (1972) model of {model.formula}.")
    findings.methods.append(f"Coefficients used {options.ties.title()}'s rule for ties.")
    if models.weighing:
        kind = "logistic" if len(names) == 2 else "multinomial logistic"
        findings.facts.append(("Model: treatment", f"{kind}, {models.treatment}"))
        findings.methods.append(f"The propensity was a {kind} model of {models.treatment}.")
    if (caps := fitted.nuisance.weighting.caps) is not None:
        findings.methods.append(
            f"The treatment weights were capped at {caps_text(caps)}, and for iptw scaled back to their sum."
        )
    add_population(findings, options, models.population, options.treatment or "", names)
    add_weights(findings, options.weights, options.weight_type)
    add_clusters(findings, options.cluster)
    if options.bands:
        findings.methods.append("Simultaneous bands used the largest standardised deviation over the horizons.")
    findings.facts.append(
        interval_fact(
            options.level, options.bootstrap, options.seed, "from influence functions through every model fit"
        )
    )
    return findings


def lines_of(
    method: str,
    models: Models,
    curves: np.ndarray,
    last: np.ndarray,
    findings: Findings,
    options: AteOptions,
    term: str = "",
) -> list[Line]:
    """A method's line for each level, with the table's intervals. `curves` and `last` are as in `Risks`."""
    table, m, kept = findings.rows.frame(), METHODS.index(method), thinned(curves.shape[2])
    table = table[(table.method == method) & (table.quantity == ("competing_risk" if term else "risk"))]
    times, lines = np.append(np.append(0, models.times)[kept], options.at[-1]), []
    for g, name in enumerate(findings.comparison.groups):
        risk = np.where(times <= last[m, g], curves[m, g, [*kept, -1]], np.nan)
        at, lower, upper = table[table.group == name][["time", "lower", "upper"]].to_numpy().T
        lines.append(Line(name, times, risk, bars=(at, lower, upper), source=(method, name, term)))
    return lines


def figures(
    options: AteOptions, names: list[str], models: Models, risks: Risks, findings: Findings
) -> dict[str, Figure]:
    methods = [method for method in reversed(METHODS) if method in models.methods]
    by_method = [lines_of(method, models, risks.curves, risks.last, findings, options) for method in methods]
    title = f"Risk of {{outcome}}{{compared}}{{population}} ({methods[0]}, {100 * options.level:g}% intervals)"
    main = Curves(title, options.time_label, "Risk", by_method[0])
    plots = {"risk": main} | methods_side_by_side(main, [line for lines in by_method for line in lines])

    balance = findings.diagnostics.get("balance")
    if balance is not None and len(balance):
        rows = list(balance.term if len(names) == 2 else balance.term + ", " + balance.group)
        empty = np.full(len(rows), np.nan)
        series = {f"{when} weighting": (balance[when].to_numpy(), empty, empty) for when in ("after", "before")}
        plots["balance"] = Forest(
            "Covariate balance", "Standardised difference", rows, series, 0.0, rows=list(balance.index)
        )
        shares = risks.checks.histogram / risks.checks.histogram.sum(1, keepdims=True)
        lines = [
            Line(name, np.linspace(0, 1, BINS + 1), np.append(each, each[-1]))
            for name, each in zip(names, shares, strict=True)
        ]
        plots["overlap"] = Curves(
            "Overlap, by treatment received",
            f"Propensity for {options.treatment} = {names[-1]}",
            "Share of subjects",
            lines,
            timed=False,
        )
    return plots
