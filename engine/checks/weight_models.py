"""Whether the weights do what weights from right models would."""

from collections.abc import Iterator

import numpy as np

from dr_engine.conventions.disclosure import count_text
from dr_engine.conventions.errors import counted, listing
from dr_engine.conventions.remarks import ADVICE, NOTE, SERIOUS, Remark, Severity
from dr_engine.discrete_time.diagnostics.strategy_balance import weight_gained
from dr_engine.discrete_time.estimators import km_and_ipcw
from dr_engine.discrete_time.methods import ModelKind
from dr_engine.discrete_time.risk_curves import Estimates
from dr_engine.results.reporter import caps_text

_LARGEST_GAP, _IMBALANCE, _BEYOND_CHANCE = 0.05, 0.1, 3


def _rests_on_event_model(run: Estimates, g: int) -> bool:
    """Whether the event model moves the answer by over a standard error from where the weights alone put it."""
    weighted = km_and_ipcw.risk(run.risks.weights.risk_sets[g].weighted)[0, run.answered - 1]
    return bool(abs(run.curves[run.headline].risk.value[g, run.answered - 1] - weighted) > run.answer_errors[g])


def _of_wrong_weights(run: Estimates, g: int) -> Severity:
    """The event model is a second safeguard, unless there is none, or the answer already depends on it."""
    has_safeguard = ModelKind.HAZARDS in run.headline.needs and run.models.hazards[0].columns
    return ADVICE if has_safeguard and not _rests_on_event_model(run, g) else SERIOUS


def time_effect(run: Estimates) -> Iterator[Remark]:
    """A misfit that is the same for everyone cancels in a weighted hazard, so it seldom moves the answer."""
    for g, shortfall in enumerate(run.shortfalls):
        misfit, where = np.abs(shortfall.from_time_effect)[: run.trial.last], run.trial.units.in_group(g)
        if (misfit > shortfall.notable[: run.trial.last]).any():
            yield Remark(
                SERIOUS if _rests_on_event_model(run, g) else ADVICE,
                f"Censoring{where} comes at times that the time effect cannot follow, as at scheduled visits, so the "
                f"weights are off by up to {misfit.max() / shortfall.size:.0%}. Use --time-effect step. If people "
                "leave in the weeks after a covariate changes, the censoring model also needs a lag() of it.",
                where,
                "weights",
            )


def lost_weight(run: Estimates) -> Iterator[Remark]:
    units, stepped = run.trial.units, all(model.effect.kind == "step" for model in run.models.treatment)
    remedy = "a --period as long as the time between them" if stepped or units.trials > 1 else "--time-effect step"
    for g, following in enumerate(run.following):
        gap, error = weight_gained(following, run.trial.last)
        if (off := np.abs(gap) > np.maximum(_LARGEST_GAP, _BEYOND_CHANCE * error)).any():
            k = int(off.argmax())
            yield Remark(
                _of_wrong_weights(run, g) if k < run.answered else ADVICE,
                f"By period {k + 1}{units.in_group(g)}, the weights of those who follow have "
                f"{'gained' if gap[k] > 0 else 'lost'} {abs(gap[k]):.0%} of the cohort. The treatment model is off, "
                f"the weights are capped, or some could not follow. If treatment changes at scheduled visits, or as "
                f"supplies of a fixed length run out, use {remedy}.",
                units.in_group(g),
                "weights",
            )


def imbalance(run: Estimates) -> Iterator[Remark]:
    if not run.following:
        return
    table = run.balance
    table = table[table.after.abs() > np.maximum(_IMBALANCE, _BEYOND_CHANCE * table.error)]
    for group, terms in table.groupby("group", sort=False).term:
        g = run.trial.units.groups.index(group)
        yield Remark(
            _of_wrong_weights(run, g),
            f"After weighting{run.trial.units.in_group(g)}, the standardised difference in {listing(terms.unique())} "
            f"is still above {_IMBALANCE}, and beyond chance. Put such terms in --treatment-model, with rcs() or "
            "interactions if they are there already.",
            run.trial.units.in_group(g),
            "weights",
        )


def truncation(run: Estimates) -> Iterator[Remark]:
    """A cap is judged by how far it moves the weighted risk."""
    weights = run.risks.weights
    if run.options.truncate_weights is None or not (run.shortfalls or run.following):
        return
    changed = sum(counts.truncated.sum() for counts in weights.risk_sets)
    rows = sum(counts.people.at_risk.sum() for counts in weights.risk_sets)
    caps = caps_text(weights.caps)
    text = f"--truncate-weights changed {count_text(changed)} of {counted(rows, 'weight')}, capping them at {caps}."
    if not changed:
        yield Remark(NOTE, text)
        return
    capped = [km_and_ipcw.risk(counts.weighted)[0, run.answered - 1] for counts in weights.risk_sets]
    uncapped = [
        km_and_ipcw.risk(passed.uncapped)[0, run.answered - 1] for passed in run.risks.passed if passed.uncapped
    ]
    moves = np.nan_to_num(np.abs(np.subtract(capped, uncapped)) / run.answer_errors)
    if moves.max() <= 1:
        yield Remark(ADVICE, text)
    else:
        yield Remark(
            _of_wrong_weights(run, int(moves.argmax())) if moves.max() > 2 else ADVICE,
            f"{text} That moves the weighted risk by {moves.max():.1f} standard errors, which may be bias. Use a "
            "higher cap, or none.",
        )
