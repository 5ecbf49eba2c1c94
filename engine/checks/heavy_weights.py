"""Whether a few subjects carry an estimate."""

from collections.abc import Iterator

import numpy as np

from dr_engine.checks.any_analysis import ONE_SUBJECT
from dr_engine.conventions.disclosure import count_text, from_data
from dr_engine.conventions.errors import counted, listing
from dr_engine.conventions.remarks import ADVICE, NOTE, SERIOUS, Remark
from dr_engine.discrete_time.diagnostics.weight_summaries import dominated_periods
from dr_engine.discrete_time.estimators import km_and_ipcw
from dr_engine.discrete_time.estimators.widening import UNEVEN, uneven_periods
from dr_engine.discrete_time.methods import ranked
from dr_engine.discrete_time.risk_curves import Estimates, yardstick
from dr_engine.inference.product_limit import just_before, ratio, survival_of
from dr_engine.models.pooled.risk_sets import RiskSets

_FEWEST_CARRIERS = 8
_FEW_SUBJECTS = 12  # so few carry a variance whatever their weights
_HEAVY, _FEW_LEFT = 20, 30
_RULED_OUT = 3  # expected events, of which none is then seen one time in twenty
_NOTABLY_WIDER, _FAR_WIDER = 1.05, 1.3  # factors of a standard error
_TRUNCATE = "--truncate-weights, which trades variance for bias"


def one_subject(run: Estimates) -> Iterator[Remark]:
    """There is no answer if that subject's event would move the risk by over two standard errors of a proportion."""
    if not run.weighting:
        return
    trial, length = run.trial, run.trial.units.grid.length
    errors = yardstick(run.curves[run.headline].risk.value.clip(0, 1), 0.0, trial.units.sizes)[:, run.answered - 1]
    dominated = [dominated_periods(counts)[: trial.last] for counts in run.risks.weights.risk_sets]
    for g in sorted((g for g in trial.groups if dominated[g].any()), key=lambda g: dominated[g].argmax()):
        counts, k = run.risks.weights.risk_sets[g], int(dominated[g].argmax())
        share = ratio(counts.heaviest, counts.weighted.at_risk[0])
        surviving = just_before(survival_of(np.sum(km_and_ipcw.hazards(counts.weighted), 0)[0]), 1.0)
        matters = (share * surviving)[k : run.answered].max(initial=0) > 2 * errors[g]
        remedy = f"Use --at {k * length:.10g} or earlier." if k else "More subjects are needed."
        yield Remark(
            SERIOUS if matters else ADVICE,
            f"In period {k + 1}{trial.units.in_group(g)}, one subject of the {count_text(counts.people.at_risk[0, k])} "
            f"left holds {from_data(share[k], '.0%')} of the weight. From time {(k + 1) * length:g} on, the estimates "
            f"of {listing(run.weighting)} rest on that subject, and have no analytic interval. {remedy}",
            trial.units.in_group(g),
            "weights",
            ONE_SUBJECT if matters else "",
        )


def few_left(run: Estimates) -> Iterator[Remark]:
    """A few who are left may stand for many, and have no event by chance. No variance then shows it.

    Take the last periods, in which the group's mean hazard would bring under three events. Their data cannot rule that
    hazard out, so the risk that it would add is an error that the answer may well have.
    """
    end, length = run.answered, run.trial.units.grid.length
    for g, counts in enumerate(run.risks.weights.risk_sets):
        event, competing = (hazard[0, :end] for hazard in km_and_ipcw.hazards(counts.weighted))
        usual = counts.plain.event[0, :end].sum() / counts.plain.at_risk[0, :end].sum()
        is_late = np.cumsum(usual * np.nan_to_num(counts.effective_size[:end])[::-1])[::-1] < _RULED_OUT
        if not (is_late.any() and 0 < counts.people.at_risk[0, end - 1] < _FEW_LEFT):
            continue
        k = int(is_late.argmax())
        surviving = just_before(survival_of(event + competing), 1.0)[k]
        added = surviving * (np.prod(1 - event[k:]) - (1 - usual) ** (end - k))
        if k and added > 2 * run.answer_errors[g]:
            yield Remark(
                SERIOUS,
                f"By time {end * length:g}{run.trial.units.in_group(g)}, the estimate rests on the "
                f"{counted(counts.people.at_risk[0, end - 1], run.trial.units.noun)} left. So few may have had fewer "
                f"events by chance, which its interval does not allow for: at the earlier hazard the risk would be "
                f"{100 * added:.0f} points higher. Use --at {_last_well_followed(counts, k) * length:.10g} or earlier.",
                run.trial.units.in_group(g),
                "weights",
            )


def _last_well_followed(counts: RiskSets, late: int) -> int:
    """The last period, up to `late`, with more than a few at risk; or else the first."""
    return max(1, int(np.count_nonzero(counts.people.at_risk[0, :late] >= _FEW_SUBJECTS)))


def uneven(run: Estimates) -> Iterator[Remark]:
    """Heavy weights cost precision, which the interval shows. They are news when the interval has had to be widened."""
    judged = ranked([method for method in run.weighting if method in run.risks.moments])
    for g, counts in enumerate(run.risks.weights.risk_sets if run.weighting else ()):
        end, where = run.answered, run.trial.units.in_group(g)
        largest, is_uneven = counts.largest[:end].max(), uneven_periods(counts)[:end]
        if largest <= _HEAVY and not is_uneven.any():
            continue
        text = f"The largest weight{where} is {from_data(largest, ',.1f')}"
        if is_uneven.any():
            text += f", and from time {(is_uneven.argmax() + 1) * run.trial.units.grid.length:g} the weights leave an "
            text += "effective size of under a third of those at risk"
        wider = np.sqrt(np.asarray(run.curves[judged[0]].widening)[g, end - 1]) if judged else 1.0
        if wider < _NOTABLY_WIDER:
            yield Remark(NOTE, f"{text}.", where, "weights")
        elif run.options.bootstrap:
            yield Remark(
                SERIOUS if wider > _FAR_WIDER else ADVICE,
                f"{text}. The heaviest subjects had fewer events than expected, which no bootstrap can see, so its "
                f"interval may be {1 - 1 / wider:.0%} too narrow. Drop --bootstrap: the analytic interval allows "
                "for it.",
                where,
                "weights",
            )
        else:
            yield Remark(
                ADVICE,
                f"{text}. The heaviest subjects had fewer events than expected, so the interval of {judged[0]} has "
                f"been widened by {wider - 1:.0%}. {_lighter(run, counts)}",
                where,
                "weights",
            )


def _lighter(run: Estimates, counts: RiskSets) -> str:
    """An earlier horizon is advised only if the weights are uneven without each period's heaviest subject."""
    total, squares = counts.weighted.at_risk[0] - counts.heaviest, counts.squares - counts.heaviest**2
    in_general = uneven_periods(counts) & (ratio(total**2, squares) < UNEVEN * counts.people.at_risk[0])
    k = int(uneven_periods(counts).argmax())
    if k and in_general[: run.answered].any():
        return f"Consider --at {k * run.trial.units.grid.length:.10g} or earlier, or {_TRUNCATE}."
    if uneven_periods(counts)[0] and run.following and not run.models.population:
        return f"Consider --overlap, which estimates in those who could have followed each strategy; or {_TRUNCATE}."
    return f"Consider {_TRUNCATE}."


def few_carriers(run: Estimates) -> Iterator[Remark]:
    """An interval is unreliable when fewer than about eight subjects, or clusters, account for the variance."""
    if not (judged := ranked([method for method in run.weighting if method in run.risks.moments])):
        return
    end, unit = run.answered, "cluster" if run.options.cluster else "subject"
    carriers = run.risks.moments[judged[0]].carriers[:, np.searchsorted(run.estimands.horizons, end)]
    for g, counts in enumerate(run.risks.weights.risk_sets):
        if carriers[g] < _FEWEST_CARRIERS and counts.plain.at_risk[0, end - 1] and counts.plain.event[0, :end].any():
            yield Remark(
                ADVICE,
                f"At time {end * run.trial.units.grid.length:g}{run.trial.units.in_group(g)}, the variance of "
                f"{judged[0]} rests on about {counted(np.rint(carriers[g]), unit)}, so its interval is rough. The "
                f"cause is {_why_few(run, counts)}.",
                run.trial.units.in_group(g),
                "weights",
            )


def _why_few(run: Estimates, counts: RiskSets) -> str:
    end, trials = run.answered, run.trial.units.trials
    events, left = counts.people.event[0, :end].sum(), counts.people.at_risk[0, end - 1]
    largest, heaviest = counts.largest[:end].max(), counts.heaviest[:end].max()
    is_heavy = largest > _HEAVY or uneven_periods(counts)[end - 1]
    if events < _FEW_SUBJECTS:
        return f"few events, {count_text(events)} by then. Report a later time"
    if left < _FEW_SUBJECTS:
        return f"few subjects left, {count_text(left)} by then. Report an earlier time"
    if heaviest > max(largest**2, _HEAVY / 4):  # a cap does not touch sampling weights
        return f"uneven sampling weights, under which one subject counts for {from_data(heaviest, ',.1f')}"
    if is_heavy:
        return f"heavy weights, of up to {from_data(largest, ',.1f')}. {_lighter(run, counts).removesuffix('.')}"
    if events < _FEW_SUBJECTS * trials:
        return "few subjects with the event, each of whom counts in several trials. Report a later time"
    return "few or uneven clusters" if run.options.cluster else "a few subjects whose weights or predictions stand out"
