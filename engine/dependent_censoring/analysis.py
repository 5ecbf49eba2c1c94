"""`estimate`, from options to findings."""

from dataclasses import replace
from functools import partial

import ibis
import numpy as np
from ibis import Table

from dr_engine.dependent_censoring import covariate_checks, description, diagnostics, estimators
from dr_engine.dependent_censoring.computation import Computation
from dr_engine.dependent_censoring.fitting import TimeEffect
from dr_engine.dependent_censoring.formulas import Formulas, read_formulas
from dr_engine.dependent_censoring.models import WEIGHTING, Models, Specifier
from dr_engine.dependent_censoring.periods import grid_of, still_at_risk, warn_of_coarse_periods, with_censoring_first
from dr_engine.inference.contrasts import Grouped, Reporter, reference_position
from dr_engine.inference.failures import with_working_methods
from dr_engine.inference.starting_values import load_ahead
from dr_engine.options import EstimateOptions
from dr_engine.results.findings import Findings, compared_as_they_are
from dr_engine.sql import limits
from dr_engine.sql.censoring_weights import in_event_risk_set
from dr_engine.sql.cohort.cohort import Cohort, Needs
from dr_engine.sql.cohort.reading import read_cohort
from dr_engine.sql.errors import OptionError
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.expressions import Period, columns_in, walk
from dr_engine.sql.formulas.terms import Factor, Formula
from dr_engine.sql.journal import Journal
from dr_engine.sql.person_periods import Grid, PersonPeriods, expand
from dr_engine.sql.sources.opening import Sources

_MOST_STEPS_BY_DEFAULT = 12


def analyse(executor: Executor, sources: Sources, options: EstimateOptions) -> Findings:
    grid, at = grid_of(options)
    effect = _time_effect(options, grid)
    formulas = read_formulas(options, sources.has_column)
    if options.method != ("km",):
        load_ahead()
    needs = Needs(
        "estimate", formulas.columns, formulas.categorical_columns, options.group, time_varying=True, carry_forward=True
    )
    cohort = read_cohort(executor, sources, _with_completed_as_censored(options), needs)
    if options.censoring_first:
        grid = with_censoring_first(executor, cohort, grid, options.completed)
    reference = reference_position(options.reference, cohort.groups, cohort.group_codes)
    periods = expand(executor, cohort, grid)
    specifier = Specifier(executor, cohort, grid, formulas)
    models = specifier.models(options.method)
    _check_domains(specifier, models, periods, cohort)
    _warn_of_idle_options(executor.journal, options, models, formulas, sources)

    def compute(methods: tuple[str, ...]) -> Computation:
        return Computation(
            executor, cohort, periods, models.serving(methods), effect, at, replace(options, method=methods)
        )

    work = with_working_methods(executor.journal, options.method, compute)
    had_weights, models = bool(models.censoring), work.models
    findings = description.describe(work)
    reporter = Reporter(findings.rows, options.level, cohort.groups, reference)
    risks = _report(work, reporter, options.method)
    findings.figures["risk"] = description.risk_figure(work, risks)
    diagnostics.warn_of_curves(work)
    diagnostics.warn_of_lapses(work, risks)
    km = np.array([estimators.risk(sums, "km")[0, at - 1] for sums in work.sums])
    km_errors = np.sqrt([estimators.variances(sums, "km")[0, at - 1] for sums in work.sums])
    warn_of_coarse_periods(executor, cohort, grid, at, km, km_errors)
    if models.censoring:
        findings.diagnostics["weights"] = diagnostics.weights(work)
    if models.simulated:
        means = covariate_checks.covariate_means(models, cohort.groups, work.sums)
        covariate_checks.warn_of_parting(executor.journal, means, models, cohort, at.max())
        findings.diagnostics["covariate_means"] = means[covariate_checks.COLUMNS]
        findings.figures |= covariate_checks.mean_figures(means, grid.length, options.time_label)
        findings.diagnostics["monte_carlo_error"] = diagnostics.monte_carlo(work)
    if models.all:
        findings.diagnostics["coefficients"] = diagnostics.coefficients(work)
    reporter.warn(executor.journal, findings.diagnostics)
    findings.weights = partial(_person_periods, work) if models.censoring or not had_weights else None
    if options.group and len(cohort.groups) > 1:
        findings.caveat = compared_as_they_are(options.group)
        if any(model.columns for model in models.all):
            executor.journal.note(
                f"The covariates correct for censoring within each group, and for nothing else. {findings.caveat}"
            )
    return findings


def _with_completed_as_censored(options: EstimateOptions) -> EstimateOptions:
    if not options.completed:
        return options
    return replace(options, censored=(*(options.censored or ("0",)), *options.completed))


def _time_effect(options: EstimateOptions, grid: Grid) -> TimeEffect:
    kind = options.time_effect or ("spline" if options.knots or grid.periods > _MOST_STEPS_BY_DEFAULT else "step")
    if kind == "step" and grid.periods > limits.DESIGN_COLUMNS:
        raise OptionError(
            f"--time-effect step needs a column per period, past the limit of {limits.DESIGN_COLUMNS:,}. "
            "Use spline, or a longer --period."
        )
    return TimeEffect(kind, [knot / grid.length for knot in options.knots])


def _check_domains(specifier: Specifier, models: Models, periods: PersonPeriods, cohort: Cohort) -> None:
    responses = Formula(tuple((Factor(each.name, each.scale),) for each in models.simulated))
    formulas = [*(model.formula for model in models.all), responses]
    lagged = columns_in(*(specifier.designer.bind(f.expression) for formula in formulas for f in formula.factors))
    specifier.designer.check_domains(formulas, periods.rows(lagged))


def _warn_of_idle_options(
    journal: Journal, options: EstimateOptions, models: Models, formulas: Formulas, sources: Sources
) -> None:
    used = {
        "censoring-model": (options.censoring_model, models.censoring),
        "truncate-weights": (options.truncate_weights, models.censoring),
        "event-model": (options.event_model, models.hazards),
        "competing-model": (options.competing_model, models.hazards[1:]),
    }
    for name, (given, needed) in used.items():
        if given and not needed:
            journal.warn_unused(f"--{name}")
    if options.draws and not models.simulated:
        journal.note("--draws is not used: no event model has a time-varying term, so nothing is simulated.")
    if models.all and not any(model.columns for model in models.all):
        journal.note("No model has a covariate, so nothing is adjusted for. Name some with --covariates.")
    parts = [part for formula in formulas.all for factor in formula.factors for part in walk(factor.expression)]
    if any(isinstance(part, Period) for part in parts) and sources.has_column("period"):
        journal.warn("In formulas, period is the period's number. For the column of that name write `period`.")


def _report(work: Computation, reporter: Reporter, methods: tuple[str, ...]) -> dict[str, Grouped]:
    """Add the result rows, and return each method's whole risk curves."""
    options, length, chosen = work.options, work.models.grid.length, work.at - 1
    times = np.array(options.at or [options.horizon])
    replicates = work.replicate_risks() if options.bootstrap else {}
    risks = {}
    eventless = np.array([np.cumsum(counts["event"][0])[chosen] == 0 for counts in work.counts])
    unweightable = diagnostics.unweightable(work) if work.models.censoring else None
    for method in methods:
        draws = replicates.get(method)
        if method in options.method:
            curve = np.array([estimators.risk(sums, method)[0] for sums in work.sums])
            variances = np.array([estimators.variances(sums, method) for sums in work.sums])
            if method in WEIGHTING and unweightable is not None:
                variances = np.where(unweightable[:, None], np.nan, variances)
            risks[method] = Grouped(curve, variances[:, 0], draws)
        else:
            variances = np.full((len(work.sums), 2, work.models.grid.periods), np.nan)
            curve = variances[:, 0]

        def restricted(risk: np.ndarray) -> np.ndarray:
            lost = np.where(np.isnan(risk), np.nan, length * estimators.area(risk))[..., chosen]
            return lost if work.models.competing_codes else times - lost

        risk = Grouped(
            curve[:, chosen],
            variances[:, 0, chosen],
            None if draws is None else draws[:, :, chosen],
            eventless=eventless,
        )
        estimates = reporter.by_group(method, "risk", risk, times, "risk")
        reporter.contrasts(method, "risk", risk, times)
        if not work.models.competing_codes:
            for group, estimate in zip(work.cohort.groups, estimates, strict=True):
                reporter.rows.add(method, "survival", estimate.complement(), group=group, time=times)
        name = "time_lost" if work.models.competing_codes else "rmst"
        mean = Grouped(
            restricted(curve),
            length**2 * variances[:, 1, chosen],
            None if draws is None else restricted(draws),
            eventless=eventless,
        )
        reporter.by_group(method, name, mean, times)
        reporter.contrasts(method, name, mean, times, ratio=False)
    for group, counts in zip(work.cohort.groups, work.counts, strict=True):
        reporter.rows.add("", "at_risk", counts["at_risk"][0, chosen], group=group, time=times)
    for g, group in enumerate(work.cohort.groups):
        reporter.rows.add(
            "", "still_at_risk", still_at_risk(work.exits[work.exits.group == g], work.at), group=group, time=times
        )
    return risks


def _person_periods(work: Computation) -> Table:
    rows, cohort, grid = work.weighted_rows, work.cohort, work.models.grid
    own = {
        "id": rows.id,
        "group": ibis.cases(*((rows.group == g, name) for g, name in enumerate(cohort.groups))).nullif(""),
        "period": rows.period.cast("int64"),
        "start": (rows.period - 1).cast("float64") * grid.length,
        "stop": rows.period.cast("float64") * grid.length,
        **{role: cohort.ended(rows, role) for role in ("event", "competing", "censored")},
        "censoring_weight": ibis.ifelse(in_event_risk_set(rows, cohort, grid), rows.censoring_weight, 0.0),
    }
    covariates = {}
    for variable in {each.key: each for each in cohort.variables.values()}.values():
        value = rows[variable.key]
        if variable.is_text:
            value = ibis.cases(*((value == code, text) for code, text in (variable.levels or {}).items()))
        covariates[variable.name + "_covariate" * (variable.name.lower() in own)] = value
    return rows.select(**own, **covariates)
