"""Risk curves that are empty, forced by the order of events, biased by long periods, or no risk curves at all."""

import math
from collections.abc import Iterator

import numpy as np

from dr_engine.checks.any_analysis import ROUNDING
from dr_engine.conventions import limits
from dr_engine.conventions.disclosure import count_text, from_data
from dr_engine.conventions.remarks import ADVICE, NOTE, SERIOUS, Remark, by_size
from dr_engine.conventions.times import later
from dr_engine.discrete_time.diagnostics.period_length import cost_of
from dr_engine.discrete_time.methods import AIPCW, DR
from dr_engine.discrete_time.risk_curves import Estimates
from dr_engine.discrete_time.trial import Trial
from dr_engine.inference.product_limit import just_before, ratio, survival_of
from dr_engine.models.pooled.model import inputs_of
from dr_engine.sql.cohort.cohort import CONTINUES
from dr_engine.sql.formulas.strategies import FREE

_NOTABLE, _AIM = 0.5, 0.35  # of the standard error; a period's cost shrinks only roughly as the period does


def follow_up(run: Estimates) -> Iterator[Remark]:
    trial, units = run.trial, run.trial.units
    for g, counts in enumerate(run.risks.weights.risk_sets):
        exits, where = units.exits[units.exits.group == g], units.in_group(g)
        known = np.isfinite([method_curves.risk.value[g, trial.at - 1] for method_curves in run.curves.values()])
        end = exits.latest.max()
        outlived = (exits.exit_type.isin([*units.roles.censored, CONTINUES]) & (exits.latest == end)).any()
        if outlived and known[:, later(trial.times, end)].any():
            yield Remark(
                ADVICE,
                f"Follow-up{where} ends at about {from_data(end, '.4g')}, part of the way through a period that is "
                "reported as if whole. Use an earlier --at.",
            )
        if not known.all():
            time = from_data(np.count_nonzero(counts.plain.at_risk) * units.grid.length, "g")
            yield Remark(
                ADVICE, f"Follow-up{where} ends by time {time}; estimates beyond it are empty.", where, "follow-up"
            )


def borrowed_course(run: Estimates) -> Iterator[Remark]:
    """Pooled trials lend each other the treatment of their free periods too, which is wrong if practice drifts."""
    trial, decisions, cloning = run.trial, run.models.decisions, run.trial.units.cloning
    if not (cloning and trial.drifts and np.any(trial.borrowed)) or decisions is None:
        return
    for g in decisions.group[decisions.bound == FREE].unique():
        if cloning.strategies[g].starts is None and trial.borrowed[g, run.answered - 1]:
            yield Remark(
                ADVICE,
                f"Treatment takes its natural course{trial.units.in_group(g)}, and early and late trials differ in how "
                "many start it. With --pool-trials, the late trials borrow the early ones' later treatment, so the "
                "risk may be biased. Use only the --trials that reach the horizon.",
                trial.units.in_group(g),
            )


def mass_censoring(run: Estimates) -> Iterator[Remark]:
    """Where most are censored, or all who have no event, the order decides the hazard. They may be completers."""
    units, grid = run.trial.units, run.trial.units.grid
    for g, counts in enumerate(run.risks.weights.risk_sets if units.roles.censoring_first else ()):
        exits = units.exits[(units.exits.group == g) & units.exits.exit_type.isin(units.roles.censored)]
        at_risk, ended = counts.people.at_risk[0], counts.people.event[0] + counts.people.competing[0]
        censored, hazard = np.bincount(exits["last"] - 1, exits.subjects, grid.periods), ratio(ended, at_risk)
        otherwise = ratio(ended, at_risk + censored)
        moved = just_before(survival_of(hazard), 1.0) * (hazard - otherwise)
        doubtful = ((moved > 0.01) & (censored > at_risk)) | ((hazard == 1) & (censored > 0))
        if not doubtful[: run.trial.last].any():
            continue
        k = int(doubtful.argmax())
        end = (k + 1) * grid.length
        if grid.completion and later(grid.completion.time, end):
            remedy = f"censor all later follow-up at {end:.10g}, so that it is the cohort's last time"
        else:
            remedy = "give them the cohort's last time, and list their status in --completed"
        yield Remark(
            SERIOUS if k < run.answered and moved[k] > run.answer_errors[g] else ADVICE,
            f"With --censoring-first, {count_text(censored[k])} of {count_text(at_risk[k] + censored[k])} subjects"
            f"{units.in_group(g)} leave period {k + 1} before its events, which raises its hazard from "
            f"{from_data(otherwise[k], '.2g')} to {from_data(hazard[k], '.2g')}. If they completed that period, "
            f"{remedy}; or drop --censoring-first.",
            units.in_group(g),
        )


def no_risk_curve(run: Estimates) -> Iterator[Remark]:
    """A curve that falls, or leaves [0, 1]. Heavy weights are the usual cause. The answer has a check of its own."""
    trial, last, length = run.trial, run.trial.last, run.trial.units.grid.length
    reported = np.isin(np.arange(last) + 1, trial.at)
    for method in (method for method in run.curves if not method.bounded):
        risk, error = run.curves[method].risk.value[:, :last], run.standard_errors(method)[:, :last]
        violations = {
            "is outside [0, 1]": (np.maximum(-risk, risk - 1), np.where(reported, ROUNDING, _NOTABLE * error)),
            "falls": (np.fmax.accumulate(risk, 1) - risk, _NOTABLE * error),
        }
        for violation, (sizes, notable) in violations.items():
            if not (cell := _worst_cell(sizes / notable)):
                continue
            in_table = violation != "falls" and reported[cell[1]]
            if not (in_table and method == run.headline and sizes[cell[0], run.answered - 1] > ROUNDING):
                yield Remark(
                    ADVICE if in_table or method == run.headline else NOTE,
                    f"The {method} risk {violation} by {sizes[cell]:.2g} at time {(cell[1] + 1) * length:g}"
                    f"{trial.units.in_group(cell[0])}, where the standard error is about {error[cell]:.2g}. It is not "
                    "forced to be monotone or within [0, 1]; check the weights and the models.",
                    cause="no risk curve",
                )


def dr_against_aipcw(run: Estimates) -> Iterator[Remark]:
    if DR not in run.curves:
        return
    trial = run.trial
    if AIPCW not in run.curves:
        text = f"{DR} can be biased even when its models are right. To check it, add {AIPCW} to --method."
        yield Remark(ADVICE if run.headline == DR else NOTE, text)
        return
    gap = (run.curves[DR].risk.value - run.curves[AIPCW].risk.value)[:, trial.at - 1]
    if cell := _worst_cell(np.abs(gap) / run.standard_errors(AIPCW)[:, trial.at - 1]):
        yield Remark(
            NOTE,
            f"{DR} is {100 * abs(gap[cell]):.2g} points {'above' if gap[cell] > 0 else 'below'} {AIPCW} at time "
            f"{trial.times[cell[1]]:g}{trial.units.in_group(cell[0])}, more than a standard error. {DR} is biased when "
            f"events are common or the covariate model is wrong, even if the censoring model is right. Report {AIPCW}.",
        )


def period_length(run: Estimates) -> Iterator[Remark]:
    trial, pairs = run.trial, zip(run.risks.passed, run.risks.groups, strict=True)
    costs = np.array([cost_of(passed.unseen, group, modelled=bool(run.models.hazards)) for passed, group in pairs])
    if run.weighting:  # weights that have failed have a warning of their own, and would make this figure absurd
        costs = np.where(run.unweightable[:, trial.at - 1], 0, costs)
    in_errors = np.nan_to_num(np.abs(costs) / run.standard_errors(run.headline)[:, trial.at - 1])
    if not (cell := _worst_cell(in_errors / _NOTABLE)):
        return
    cost, (group, position) = costs[cell], cell
    how = "count as free of the event to its end" if cost > 0 else "leave at its start"
    lagged = any(column.lag for column in inputs_of([*run.models.censoring, *run.models.hazards]))
    yield Remark(
        max(ADVICE, by_size(in_errors[:, trial.at == run.answered].max())),
        f"Periods of {trial.units.grid.length:g} are too long for these times. Those censored within a period {how}, "
        f"which makes the risk at {trial.times[position]:g}{trial.units.in_group(group)} too "
        f"{'low' if cost > 0 else 'high'} by about {from_data(100 * abs(cost), '.2g')} points, or "
        f"{in_errors[cell]:.1f} standard errors. {_shorter_period(trial, math.ceil(in_errors[cell] / _AIM), lagged)}",
    )


def _shorter_period(trial: Trial, fewest: int, lagged: bool) -> str:
    """Cut each period into at least the `fewest` parts, so that every reported time still ends one."""
    grid, trials = trial.units.grid, trial.units.trials

    def allowed(parts: int) -> bool:
        later_trials = parts * trials if trials > 1 else 1
        return parts * grid.periods <= min(limits.PERIODS, limits.TRIAL_PERIODS / later_trials)

    choices = [parts for parts in range(fewest, 2 * fewest + 1) if allowed(parts)]
    if not choices:
        return "No --period within the limits would mend that, but a shorter one lessens it."
    # The first that gives a round length, if any does.
    parts = min(choices, key=lambda parts: len(f"{grid.length / parts:.12g}".strip("0.").replace(".", "")) > 3)
    remedy = f"Use --period {grid.length / parts:.12g}."
    if trial.units.cloning:
        return f"{remedy} Multiply by {parts} whatever counts periods, such as --grace, --trials, --washout or a lag."
    return f"{remedy} Lags count periods, so multiply them by {parts}." if lagged else remedy


def _worst_cell(excess: np.ndarray) -> tuple[int, int] | None:
    """The group and period with the largest value, if that is above 1."""
    group, k = np.unravel_index(np.nan_to_num(excess).argmax(), excess.shape)
    return (int(group), int(k)) if excess[group, k] > 1 else None
