"""Every check of `estimate` and `emulate`, in the order of their messages and tables."""

import numpy as np

from dr_engine.conventions.journal import Journal
from dr_engine.discrete_time.checks import curves, following, heavy_weights, period_length, simulation, weights
from dr_engine.discrete_time.estimates import Estimates
from dr_engine.discrete_time.methods import AIPCW, DR, IPCW, ranked
from dr_engine.models.pooled.coefficients import coefficient_table
from dr_engine.models.pooled.model import inputs_of
from dr_engine.results.findings import Findings


def _unweightable(journal: Journal, run: Estimates, findings: Findings) -> None:
    unexplained = run.unweightable & ~run.trial.unreachable if run.trial.units.trials > 1 else run.unweightable
    weights.warn_of_unweightable(journal, run.trial, unexplained, analytic=not run.options.bootstrap)


def _heavy_weights(journal: Journal, run: Estimates, findings: Findings) -> None:
    if run.weighting:
        heavy_weights.warn_of_dominance(journal, run.trial, run.risks.weights, run.weighting)
    if judged := ranked([method for method in run.weighting if method in run.risks.moments]):
        moments = run.risks.moments[judged[0]]
        heavy_weights.warn_of_narrow_intervals(journal, run.trial, run.risks.weights, judged[0], moments, run.targets)


def _weights(journal: Journal, run: Estimates, findings: Findings) -> None:
    if run.shortfalls or run.following:
        weights.warn_of_positivity(journal, run.trial, run.risks.weights)
        weights.warn_of_time_effect(journal, run.trial, run.shortfalls)
        truncating = run.options.truncate_weights is not None
        findings.diagnostics["weights"] = weights.by_period(journal, run.trial.units, run.risks.weights, truncating)


def _following(journal: Journal, run: Estimates, findings: Findings) -> None:
    if run.following:
        stepped = all(model.effect.kind == "step" for model in run.models.treatment)
        following.warn_of_lost_weight(journal, run.trial, run.following, stepped=stepped)
        findings.diagnostics["overlap"] = following.overlap(journal, run.trial, run.following)
        findings.diagnostics["balance"] = following.balance(journal, run.trial, run.models.balanced, run.following)


def _follow_up(journal: Journal, run: Estimates, findings: Findings) -> None:
    risks = [own.risk.value for own in run.curves.values()]
    curves.warn_of_follow_up(journal, run.trial, run.risks.weights.risk_sets, risks)


def _lapses(journal: Journal, run: Estimates, findings: Findings) -> None:
    for method in (method for method in run.curves if not method.bounded):
        curves.warn_of_lapses(journal, run.trial, method, run.curves[method].risk.value, run.standard_errors(method))


def _dr_against_aipcw(journal: Journal, run: Estimates, findings: Findings) -> None:
    if DR in run.curves and AIPCW in run.curves:
        gap = run.curves[DR].risk.value - run.curves[AIPCW].risk.value
        curves.warn_of_dr(journal, run.trial, gap, run.standard_errors(AIPCW))
    elif DR in run.curves:
        journal.note(f"{DR} can be biased even when its models are right. To check it, add {AIPCW} to --method.")


def _period_length(journal: Journal, run: Estimates, findings: Findings) -> None:
    pairs = zip(run.risks.passed, run.risks.groups, strict=True)
    costs = [period_length.cost_of(own.unseen, group, modelled=bool(run.models.hazards)) for own, group in pairs]
    if run.weighting:  # weights that have failed have a warning of their own, and would make this figure absurd
        costs = list(np.where(run.unweightable[:, run.trial.at - 1], 0, costs))
    lagged = any(column.lag for column in inputs_of([*run.models.censoring, *run.models.hazards]))
    period_length.warn_of_cost(journal, run.trial, costs, run.standard_errors(run.headline), lagged=lagged)


def _simulation(journal: Journal, run: Estimates, findings: Findings) -> None:
    if simulated := run.models.simulation:
        sums = [own.simulation for own in run.risks.passed if own.simulation]
        means = simulation.covariate_means(simulated, run.trial.units, sums, run.risks.weights.risk_sets)
        unweighted = f" Censoring could also explain it; to weight for that, add {IPCW} to --method."
        simulation.warn_of_parting(journal, run.trial, simulated, means, "" if run.models.censoring else unweighted)
        findings.diagnostics["covariate_means"] = means[simulation.MEAN_COLUMNS]
        findings.figures |= simulation.mean_figures(means, run.trial.units.grid.length, run.options.time_label)
        draws, errors = run.risks.recipe.draws, run.risks.monte_carlo_errors
        simulation.warn_of_noise(journal, draws, run.risks.noise_share)
        findings.diagnostics["monte_carlo_error"] = simulation.monte_carlo_table(run.trial, draws, errors)


def _coefficients(journal: Journal, run: Estimates, findings: Findings) -> None:
    if run.models.all:
        table = coefficient_table(journal, run.trial.cohort, run.trial.units, run.risks.fitted)
        findings.diagnostics["coefficients"] = table


def _idle_options(journal: Journal, run: Estimates, findings: Findings) -> None:
    options, models = run.options, run.specified
    used = {
        "--censoring-model": (options.censoring_model, models.censoring),
        "--truncate-weights": (options.truncate_weights, models.censoring or models.treatment),
        "--event-model": (options.event_model, models.hazards),
        "--competing-model": (options.competing_model, models.hazards[1:]),
    }
    for flag, (given, needed) in used.items():
        if given and not needed:
            journal.warn_unused(flag)
    stated = [model for model in models.all if model not in models.late]
    if stated and not any(len(model.columns) > len(model.expendable) for model in stated):
        say, what = (journal.warn, " confounding") if run.trial.units.cloning else (journal.note, "")
        say(f"No model has a covariate, so nothing is adjusted for{what}. Name some with --covariates.")


_CHECKS = (
    _idle_options,
    _unweightable,
    _heavy_weights,
    _weights,
    _following,
    _follow_up,
    _lapses,
    _dr_against_aipcw,
    _period_length,
    _simulation,
    _coefficients,
)


def run_checks(journal: Journal, run: Estimates, findings: Findings) -> None:
    for check in _CHECKS:
        check(journal, run, findings)
