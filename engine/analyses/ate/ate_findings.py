"""The findings of `ate`: the rows of the result, the words and the plots."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dr_engine.analyses.ate.nuisance_fitting import Fitted
from dr_engine.analyses.ate.nuisance_models import WEIGHTING, Models, Treatment
from dr_engine.analyses.ate.options import AteOptions
from dr_engine.analyses.ate.overlap_and_balance import BINS
from dr_engine.analyses.ate.risk_estimators import METHODS
from dr_engine.analyses.ate.standard_errors import SummedInfluence, covariance_of
from dr_engine.analyses.ate.standardised_risks import Risks
from dr_engine.analyses.ate.support import crude_extremes
from dr_engine.conventions.wording import placeholder
from dr_engine.inference.contrasts import Grouped
from dr_engine.models.newton import Newton
from dr_engine.results import citations
from dr_engine.results.figures import Curves, Figure, Forest, Line, methods_side_by_side, thinned
from dr_engine.results.findings import Comparison, Findings, add_clusters, add_weights, with_sizes
from dr_engine.results.population_words import add_population
from dr_engine.results.reporter import Reporter, caps_text, interval_fact, report_bands
from dr_engine.sql.cohort.cohort import Cohort, Role

# A run of `ate` in words and as plots.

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


# From the risks and their covariance to the rows of the result.


@dataclass(frozen=True)
class Uncertainty:
    """`risks` is (methods, levels, horizons), and `covariance` is that of them flattened. See `crude_extremes`.

    Where (levels, horizons) one subject has `dominated` the weights, the methods that use them have no variance.
    """

    risks: np.ndarray
    covariance: np.ndarray
    replicates: np.ndarray | None
    extremes: tuple[np.ndarray, np.ndarray]
    dominated: np.ndarray

    def covariance_of(self, method: str) -> np.ndarray:
        """(levels, horizons, levels, horizons)."""
        m = METHODS.index(method)
        return self.covariance.reshape(self.risks.shape * 2)[m, :, :, m]

    def grouped(self, method: str, reference: int) -> Grouped:
        m, within_groups = METHODS.index(method), self.covariance_of(method)
        variance = np.where(self.dominated & (method in WEIGHTING), np.nan, np.einsum("ahah->ah", within_groups))
        replicates = None if self.replicates is None else self.replicates[:, m]
        return Grouped(
            self.risks[m], variance, replicates, np.einsum("ahh->ah", within_groups[:, :, reference]), *self.extremes
        )


def report_risks(reporter: Reporter, options: AteOptions, uncertainty: Uncertainty) -> None:
    at = np.array(options.at)
    for method in options.method:
        grouped, within_groups = uncertainty.grouped(method, reporter.reference), uncertainty.covariance_of(method)
        reporter.by_group(method, "risk", grouped, at, "risk")
        reporter.contrasts(method, "risk", grouped, at)
        if options.bands:
            report_bands(
                reporter,
                method,
                grouped,
                np.einsum("ahak->ahk", within_groups),
                within_groups[:, :, reporter.reference],
                at,
                options.seed,
            )


def uncertainty_of(
    cohort: Cohort,
    fitted: Fitted,
    parts: Sequence[Risks],
    replicates: np.ndarray | None,
    dominated: np.ndarray,
    role: Role,
) -> Uncertainty:
    """Of the sum of these `parts`, which are the risks of the exit types with that `role`."""
    risks = np.sum([part.values for part in parts], 0)
    if replicates is None:
        covariance = covariance_of(
            cohort, fitted.sample, SummedInfluence([part.influence for part in parts]), risks.size
        )
    else:
        covariance = pd.DataFrame(replicates.reshape(len(replicates), -1)).cov().to_numpy()
    extremes = crude_extremes(cohort, fitted.exits, fitted.nuisance.propensity.levels, fitted.nuisance.ends, role)
    return Uncertainty(risks, covariance, replicates, extremes, dominated)


def solvers_of(names: Sequence[str], models: Models, fitted: Fitted) -> list[tuple[str, np.ndarray, Newton]]:
    """Each fitted model's name, terms and solver. `names` are the treatment's levels."""
    fits = zip(models.hazards, fitted.fits, strict=True)
    solvers = [(model.name, np.array(model.terms), fit.solver) for model, fit in fits if model and fit]
    if models.weighing:
        terms = ["(intercept at the means)", *(column.name for column in models.propensity.columns)]
        terms = [f"{level}: {term}" for level in names[1:] for term in terms] if len(names) > 2 else terms
        solvers.append(("treatment", np.array(terms), fitted.propensity_solver))
    return solvers


def coefficient_table(names: Sequence[str], models: Models, fitted: Fitted) -> pd.DataFrame:
    rows = []
    for name, terms, solver in solvers_of(names, models, fitted):
        values = np.where(solver.aliased[0], np.nan, solver.coefficients[0])
        errors = np.where(solver.uninformed[0], np.nan, np.sqrt(np.diag(solver.covariance[0])))
        rows += [(name, *cells) for cells in zip(terms.tolist(), values, errors, strict=True)]
    return pd.DataFrame(rows, columns=["model", "term", "estimate", "std_error"])
