"""Whether everyone had a chance of remaining uncensored, and of following each strategy."""

from collections.abc import Iterator

import numpy as np

from dr_engine.conventions.disclosure import from_data
from dr_engine.conventions.errors import counted, listing
from dr_engine.conventions.remarks import ADVICE, NOTE, SERIOUS, Remark, by_size
from dr_engine.discrete_time.diagnostics.strategy_balance import UNLIKELY, doubt_about_the_stranded
from dr_engine.discrete_time.methods import IPCW, TMLE, ModelKind
from dr_engine.discrete_time.risk_curves import Estimates
from dr_engine.options import PopulationOptions
from dr_engine.results.population_words import better_overlap

_FEWEST_EXPECTED = 100  # in a large cohort, a small chance still leaves many who follow


def cannot_stay(run: Estimates) -> Iterator[Remark]:
    """It is serious if the weight that nobody stands for is over a standard error.

    A bootstrap of a doubly robust estimate allows for that, as long as the event model is right.
    """
    trial, length = run.trial, run.trial.units.grid.length
    broken = (run.unweightable & ~trial.unreachable)[:, : trial.last]
    for g in sorted(np.flatnonzero(broken[:, trial.at - 1].any(1)).tolist(), key=lambda g: broken[g].argmax()):
        k, shortfall, where = int(broken[g].argmax()), run.shortfalls[g], trial.units.in_group(g)
        share = (shortfall.total - shortfall.from_time_effect)[: run.answered].max() / shortfall.size
        matters = k < run.answered and share > run.answer_errors[g]
        allowed_for = run.options.bootstrap and ModelKind.HAZARDS in run.headline.needs
        remedy = f" To avoid that, use --at {k * length:.10g} or earlier." if matters and k else ""
        if not run.options.bootstrap:
            remedy += (
                " Analytic intervals would be too narrow, and are empty: if you trust that model, use --bootstrap."
            )
        yield Remark(
            SERIOUS if matters and not allowed_for else ADVICE,
            f"Some subjects{where} cannot remain uncensored to time {(k + 1) * length:g}, as when the study closes on "
            f"late entrants, or else the censoring model is far off. From then on {IPCW} leaves them out, and a doubly "
            f"robust estimate rests on the event model.{remedy}",
            where,
            "weights",
        )


def cannot_follow(run: Estimates) -> Iterator[Remark]:
    trial, units = run.trial, run.trial.units
    for g, following in enumerate(run.following):
        last = following.periods_followed(trial.last)
        if not len(periods := np.flatnonzero(following.impossible[:last])):
            continue
        stranded = trial.at[run.stranded[g, trial.at - 1] & (trial.at <= last)]
        withheld = ""
        if len(stranded) and not run.options.bootstrap:
            times = listing((f"{k * units.grid.length:g}" for k in stranded), 4)
            withheld = f" They have no analytic interval at time {times}."
        share = following.stranded[: min(last, run.answered)].sum() / following.size
        doubt = doubt_about_the_stranded(trial, run.curves[run.headline].risk.value[g, run.answered - 1])
        severity = max(by_size(share * doubt / run.answer_errors[g]), ADVICE if withheld else NOTE)
        remedy = "" if severity is NOTE else f" {_remedy(run, in_first_period=periods[0] == 0)}"
        if trial.admits_users and periods[0] == 0:
            remedy += " To keep out those who are already on treatment when a trial starts, use --washout 1."
        yield Remark(
            severity,
            f"Strategy {units.strategy(g)} is impossible after some histories, first in period {periods[0] + 1}: "
            f"{counted(following.impossible[periods[0]], units.noun)} had no chance of following it there, since "
            f"nobody like them did. {IPCW} leaves them out, and {TMLE} rests on the event model.{withheld}{remedy}",
            units.in_group(g),
            "weights",
        )


def seldom_follow(run: Estimates) -> Iterator[Remark]:
    """Such people may leave no heavy weight behind, because none of them follows."""
    units = run.trial.units
    for g, following in enumerate(run.following):
        last = following.periods_followed(run.answered)
        doubtful = following.least_chance.value[:last] < min(UNLIKELY, _FEWEST_EXPECTED / following.size)
        if (
            doubtful.any()
            and (unlikely := following.unlikely[:last][doubtful].sum()) > run.answer_errors[g] * following.size
        ):
            yield Remark(
                ADVICE,
                f"Positivity is in doubt for strategy {units.strategy(g)}, first in period {doubtful.argmax() + 1}: in "
                f"{counted(unlikely, 'decision')} the chance of following it is under {UNLIKELY:.0%}, and it falls to "
                f"{from_data(following.least_chance.value[:last].min(), '.2g')}. "
                f"{_remedy(run, in_first_period=doubtful[0])}",
                units.in_group(g),
                "weights",
            )


def _remedy(run: Estimates, *, in_first_period: bool) -> str:
    if run.trial.starts_only_later and in_first_period:
        return "Nobody starts treatment in their own first period. Let no trial start then, with --observed-before 1."
    remedy = "Choose a strategy that more people follow, or narrow the trial with --eligible."
    if in_first_period and isinstance(run.options, PopulationOptions) and not run.options.overlap:
        choices = better_overlap(run.options)
        return f"{remedy} To estimate in those who could have followed each, use {choices}."
    if in_first_period:
        return remedy
    return f"{remedy} If treatment changes only at scheduled visits, use a --period as long as the time between them."
