"""`estimate`, from options to findings."""

from functools import partial

import ibis
import numpy as np
from ibis import Table

from dr_engine.dependent_censoring import description, diagnostics, estimators
from dr_engine.dependent_censoring.computation import Computation
from dr_engine.dependent_censoring.fitting import TimeEffect
from dr_engine.dependent_censoring.formulas import Formulas, read_formulas
from dr_engine.dependent_censoring.models import Models, Specifier
from dr_engine.inference.contrasts import Grouped, Reporter, reference_position, warn_of_zero_reference
from dr_engine.inference.starting_values import load_ahead
from dr_engine.options import EstimateOptions
from dr_engine.results.findings import Findings
from dr_engine.sql import limits
from dr_engine.sql.censoring_weights import in_event_risk_set
from dr_engine.sql.cohort.cohort import Cohort, Needs
from dr_engine.sql.cohort.reading import read_cohort
from dr_engine.sql.errors import OptionError
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.expressions import Apply, Column, Period, columns_in, walk
from dr_engine.sql.formulas.terms import Factor, Formula
from dr_engine.sql.journal import Journal
from dr_engine.sql.person_periods import Grid, PersonPeriods, expand
from dr_engine.sql.sources.opening import Sources
from dr_engine.sql.times import TOLERANCE

_MOST_STEPS_BY_DEFAULT = 12


def analyse(executor: Executor, sources: Sources, options: EstimateOptions) -> Findings:
    grid, at = _grid(options)
    effect = _time_effect(options, grid)
    formulas = read_formulas(options, sources.has_column)
    if options.method != ("km",):
        load_ahead()
    needs = Needs(
        "estimate", formulas.columns, formulas.categorical_columns, options.group, time_varying=True, carry_forward=True
    )
    cohort = read_cohort(executor, sources, options, needs)
    reference = reference_position(options.reference, cohort.groups, cohort.group_codes)
    periods = expand(executor, cohort, grid)
    specifier = Specifier(executor, cohort, grid, formulas)
    models = specifier.models(options.method)
    _check_domains(specifier, models, periods, cohort)
    _warn_of_idle_options(executor.journal, options, models, formulas, sources)

    work = Computation(executor, cohort, periods, models, effect, at, options)
    findings = description.describe(work)
    reporter = Reporter(findings.rows, options.level, cohort.groups, reference)
    risks = _report(work, reporter)
    findings.figures["risk"] = description.risk_figure(work, risks)
    diagnostics.warn_of_curves(work)
    diagnostics.warn_of_coarse_periods(work)
    if models.censoring:
        findings.diagnostics["weights"] = diagnostics.weights(work)
    if models.simulated:
        findings.diagnostics["covariate_means"] = diagnostics.covariate_means(work)
        findings.diagnostics["monte_carlo_error"] = diagnostics.monte_carlo(work)
    if models.all:
        findings.diagnostics["coefficients"] = diagnostics.coefficients(work)
    reporter.report_failures(executor.journal, findings.diagnostics)
    findings.weights = partial(_person_periods, work)
    return findings


def _grid(options: EstimateOptions) -> tuple[Grid, np.ndarray]:
    """The periods, and the number of the period that each --at ends."""
    length, horizon = options.period, options.horizon or options.at[-1]
    if horizon / length > limits.PERIODS + 0.5:
        raise OptionError(
            f"--period {length:g} makes {horizon / length:,.0f} periods, past the limit of {limits.PERIODS:,}. "
            "Use a longer period; a few dozen to a few hundred is usual."
        )
    for flag, time in [*(("--at", time) for time in options.at), ("--horizon", horizon)]:
        count = time / length
        if time > horizon * (1 + TOLERANCE):
            raise OptionError(f"--at {time:g} is beyond --horizon {horizon:g}. Move one of them.")
        if round(count) < 1 or abs(count - round(count)) > TOLERANCE * count:
            nearest = sorted({max(1, np.floor(count)) * length, max(1, np.ceil(count)) * length})
            raise OptionError(
                f"{flag} {time:.10g} is not the end of a period of {length:.10g}. Use a multiple of --period, such "
                f"as {' or '.join(f'{each:.10g}' for each in nearest)}, or change --period."
            )
    at = np.array([round(time / length) for time in options.at or [horizon]])
    return Grid(length, round(horizon / length), options.censoring_first), at


def _time_effect(options: EstimateOptions, grid: Grid) -> TimeEffect:
    kind = options.time_effect or ("spline" if options.knots or grid.periods > _MOST_STEPS_BY_DEFAULT else "step")
    if kind == "step" and grid.periods > limits.DESIGN_COLUMNS:
        raise OptionError(
            f"--time-effect step needs a column per period, past the limit of {limits.DESIGN_COLUMNS:,}. "
            "Use spline, or a longer --period."
        )
    return TimeEffect(kind, [knot / grid.length for knot in options.knots])


def _check_domains(specifier: Specifier, models: Models, periods: PersonPeriods, cohort: Cohort) -> None:
    names = {variable.key: name for name, variable in cohort.variables.items()}
    logs = [
        (Factor(each.name, Apply("log", (Column(names[each.key]),))),)
        for each in models.simulated
        if isinstance(each.response, Apply)
    ]
    formulas = [*(model.formula for model in models.all), Formula(tuple(logs))]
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


def _report(work: Computation, reporter: Reporter) -> dict[str, Grouped]:
    """Add the result rows, and return each method's whole risk curves."""
    options, length, chosen = work.options, work.models.grid.length, work.at - 1
    times = np.array(options.at or [options.horizon])
    replicates = work.replicate_risks() if options.bootstrap else {}
    risks = {}
    for method in options.method:
        curve = np.array([estimators.risk(sums, method)[0] for sums in work.sums])
        variances = np.array([estimators.variances(sums, method) for sums in work.sums])
        draws = replicates.get(method)
        risks[method] = Grouped(curve, variances[:, 0], draws)

        def restricted(risk: np.ndarray) -> np.ndarray:
            lost = np.where(np.isnan(risk), np.nan, length * estimators.area(risk))[..., chosen]
            return lost if work.models.competing_codes else times - lost

        risk = Grouped(curve[:, chosen], variances[:, 0, chosen], None if draws is None else draws[:, :, chosen])
        estimates = reporter.by_group(method, "risk", risk, times, "risk")
        reporter.contrasts(method, "risk", risk, times)
        warn_of_zero_reference(work.executor.journal, risk.value, reporter.reference)
        if not work.models.competing_codes:
            for group, estimate in zip(work.cohort.groups, estimates, strict=True):
                reporter.rows.add(method, "survival", estimate.complement(), group=group, time=times)
        name = "time_lost" if work.models.competing_codes else "rmst"
        mean = Grouped(
            restricted(curve), length**2 * variances[:, 1, chosen], None if draws is None else restricted(draws)
        )
        reporter.by_group(method, name, mean, times)
        reporter.contrasts(method, name, mean, times, ratio=False)
    for group, counts in zip(work.cohort.groups, work.counts, strict=True):
        reporter.rows.add("", "at_risk", counts["at_risk"][0, chosen], group=group, time=times)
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
