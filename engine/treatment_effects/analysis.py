"""`ate`, from options to findings."""

from dataclasses import replace
from functools import partial

import ibis
import numpy as np
import pandas as pd
from ibis import Table

from dr_engine.inference.contrasts import Grouped, Reporter, reference_position
from dr_engine.inference.failures import MethodFailure, with_working_methods
from dr_engine.inference.intervals import simultaneous_value, wald
from dr_engine.inference.newton import report_fit
from dr_engine.options import AteOptions
from dr_engine.results.findings import Findings
from dr_engine.sql.cohort.cohort import Needs
from dr_engine.sql.cohort.reading import read_cohort
from dr_engine.sql.execution.blocks import Block, Columns
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.option_fields import flag_name, label
from dr_engine.sql.sources.opening import Sources
from dr_engine.treatment_effects import description, diagnostics
from dr_engine.treatment_effects.computation import Computation
from dr_engine.treatment_effects.estimators import IPTW, METHODS
from dr_engine.treatment_effects.influence import Influence
from dr_engine.treatment_effects.models import Models, read_formulas

_NO_OVERLAP = (
    "Some subjects could not have had another treatment. Leave them out with --where; dropping a confounder hides this."
)


def analyse(executor: Executor, sources: Sources, options: AteOptions) -> Findings:
    assert options.treatment
    formulas = read_formulas(options, sources.has_column)
    labels = (options.treatment, *(name for each in formulas.all for name in each.categorical_columns))
    cohort = read_cohort(
        executor,
        sources,
        options,
        Needs("ate", tuple(n for each in formulas.all for n in each.columns), labels, layout="lazy"),
    )
    key = cohort.variables[options.treatment].key
    cohort = replace(
        cohort, variables={n: replace(v, is_factor=True) if v.key == key else v for n, v in cohort.variables.items()}
    )

    def compute(methods: tuple[str, ...]) -> Computation:
        working = replace(options, method=methods)
        models = Models(executor, cohort, formulas, working)
        reference_position(options.reference, models.names, models.codes)
        work = Computation(executor, cohort, models, working)
        if methods != options.method and np.isnan(work.risks[[METHODS.index(m) for m in methods]]).all():
            raise MethodFailure("No other method reaches that far either.", methods)
        return work

    work = with_working_methods(executor.journal, options.method, compute)
    models, reference = work.models, reference_position(options.reference, work.models.names, work.models.codes)

    findings, journal = description.describe(work), executor.journal
    reporter = Reporter(findings.rows, options.level, models.names, reference)
    _report(work, reporter, options.method)
    _warn(work, options)
    diagnostics.warn_of_lapses(work.sums, journal)
    if set(work.options.method) - {"gformula"}:
        findings.diagnostics["overlap"] = diagnostics.overlap(work.sums, models.names, journal)
        terms = [column.name for column in work.propensity.columns]
        findings.diagnostics["balance"] = diagnostics.balance(work.sums, terms, models.names, reference, journal)
        findings.weights = partial(_subject_table, work)
    findings.diagnostics["coefficients"] = _coefficients(work)
    findings.figures = description.figures(work, findings)
    reporter.warn(journal, findings.diagnostics)
    return findings


def _report(work: Computation, reporter: Reporter, methods: tuple[str, ...]) -> None:
    options, shape, r = work.options, work.risks.shape, reporter.reference
    at, replicates = np.array(options.at), work.replicate_risks() if options.bootstrap else None
    if replicates is None:
        covariance = work.covariance()
    else:
        covariance = pd.DataFrame(replicates.reshape(len(replicates), -1)).cov().to_numpy()
    for method in methods:
        m = METHODS.index(method)
        risks, own = (
            work.risks[m] * (1 if method in options.method else np.nan),
            covariance.reshape(shape + shape)[m, :, :, m],
        )
        variance, shared = np.einsum("ahah->ah", own), np.einsum("ahh->ah", own[:, :, r])
        grouped = Grouped(risks, variance, None if replicates is None else replicates[:, m], shared, work.eventless)
        reporter.by_group(method, "risk", grouped, at, "risk")
        reporter.contrasts(method, "risk", grouped, at)
        for g, name in enumerate(reporter.groups if options.bands else ()):
            bands = [("risk_band", name, risks[g], own[g, :, g], "risk")]
            if g != r:
                spread = own[g, :, g] + own[r, :, r] - own[g, :, r] - own[r, :, g]
                withheld = reporter.unsupported_contrast(grouped, g, at)
                spread = np.where(withheld | withheld[:, None], np.nan, spread)
                bands.append(
                    ("risk_difference_band", f"{name} vs {reporter.groups[r]}", risks[g] - risks[r], spread, "plain")
                )
            for quantity, group, value, spread, scale in bands:
                known = np.isfinite(value)
                z = simultaneous_value(spread[np.ix_(known, known)], options.level, options.seed)
                reporter.rows.add(
                    method, quantity, wald(value, np.sqrt(np.diag(spread)), z, scale), group=group, time=at
                )


def _warn(work: Computation, asked: AteOptions) -> None:
    journal, options, models = work.executor.journal, work.options, work.models
    for method in options.method:
        risks, last = work.risks[METHODS.index(method)], work.last[METHODS.index(method)]
        for g in np.flatnonzero(np.isnan(risks).any(1)):
            where = "" if last[g] == work.last[IPTW, g] else " in a stratum of the outcome models"
            journal.warn(
                f"Follow-up under treatment {models.names[g]} ends at {last[g]:g}{where}; estimates that need it "
                "beyond that are empty."
            )
        if ((risks < -1e-9) | (risks > 1 + 1e-9)).any():
            journal.warn(f"An {method} risk is outside [0, 1]; it is not clipped. Check the weights.")
    for model, fit in zip(models.hazards, work.fits, strict=True):
        if model and not fit:
            journal.note(f"The {model.name} model is not fitted: nobody's follow-up ends that way before the horizon.")
    used = {
        "event_model": models.causes[0],
        "competing_model": models.causes[1:],
        "censoring_model": models.censoring,
        "treatment_model": set(options.method) - {"gformula"},
    }
    for name, needed in used.items():
        if options.is_set(name) and not needed and options == asked:
            journal.warn_unused(flag_name(name))


def _coefficients(work: Computation) -> pd.DataFrame:
    fitted = [
        (model.name, model.terms, fit.solver)
        for model, fit in zip(work.models.hazards, work.fits, strict=True)
        if model and fit
    ]
    terms = ["(intercept at the means)", *(column.name for column in work.propensity.columns)]
    levels = work.models.names[1:]
    if set(work.options.method) - {"gformula"}:
        fitted.append(
            (
                "treatment",
                [f"{level}: {term}" if len(levels) > 1 else term for level in levels for term in terms],
                work.propensity_solver,
            )
        )
    rows = []
    for name, names, solver in fitted:
        report_fit(
            work.executor.journal,
            f"The {name} model",
            names,
            solver.aliased[0],
            solver.diverging[0],
            *[_NO_OVERLAP] * (name == "treatment"),
        )
        values = np.where(solver.aliased[0], np.nan, [solver.coefficients[0], np.sqrt(np.diag(solver.covariance[0]))])
        rows += [(name, term, *pair) for term, pair in zip(names, values.T, strict=True)]
    return pd.DataFrame(rows, columns=["model", "term", "estimate", "std_error"])


def _subject_table(work: Computation) -> Table:
    """Weights and influence values. The squares of an influence column add up to that estimate's variance."""
    options, names = work.options, work.models.names
    outputs = {
        f"influence_{METHODS[m]}_{names[g]}_{label(options.at[h])}": position
        for position, (m, g, h) in enumerate(np.ndindex(work.risks.shape))
        if METHODS[m] in options.method and np.isfinite(work.risks[m, g, h])
    }
    numbers = [
        "propensity",
        "treatment_weight",
        "censoring_weight",
        *(f"value{position}" for position in outputs.values()),
    ]
    schema = ibis.schema({"subject": "int64", **dict.fromkeys(numbers, "float64")})
    found = work.sample.blocks.map(
        "Weights and influence values", partial(_subject_rows, influence=work.influence, names=tuple(schema)), schema
    )
    rows = work.models.rows.join(found, "subject")
    level = rows[work.propensity.key]
    treatment = ibis.cases(
        *((level == float(code), name) for code, name in zip(work.propensity.levels, names, strict=True))
    )
    influence = {name: rows[f"value{position}"] for name, position in outputs.items()}
    return rows.select("id", treatment=treatment, **{name: rows[name] for name in numbers[:3]}, **influence)


def _subject_rows(block: Block, influence: Influence, names: tuple[str, ...]) -> Columns:
    values, own = influence(block)
    chance = (own.chance * own.received).sum(0)
    columns = {"subject": block.tables["rows"]["subject"], "propensity": chance, "treatment_weight": 1 / chance}
    columns |= {
        "censoring_weight": own.inverse_censoring,
        **{f"value{position}": row for position, row in enumerate(values)},
    }
    return {name: columns[name] for name in names}
