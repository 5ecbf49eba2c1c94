"""--adapt: forward selection on score tests.

A term enters when, in any fit, its chi-square passes its parameters x log(the lesser of the events and non-events).
It then enters every model that can take it. That is double selection: a term that is left out is weak on both sides,
so it can bias the answer by little, and the usual interval holds.
"""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from dr_engine.conventions import limits
from dr_engine.conventions.errors import DataError, FormulaError
from dr_engine.inference.failures import MethodFailure
from dr_engine.model_form import candidates as kinds
from dr_engine.model_form.candidates import Candidate, Covariate, Lacking, covariates_of, with_term
from dr_engine.model_form.fitted_models import TREATMENT, Fits, ModelOption
from dr_engine.model_form.scores import Bins, chi_square
from dr_engine.model_form.screening import Screened, products, screen
from dr_engine.sql.formulas.expressions import Period
from dr_engine.sql.formulas.terms import Formula

MOST_ROUNDS = 20
_EVENTS_PER_COLUMN, _MOST_PRODUCTS, _SHORTLISTED_COLUMNS = 10, 200, 100
_SAYS_NOTHING = 8  # a chi-square that passes its degrees of freedom by less
_DECIDES = math.log(20)

Refit = Callable[[Mapping[ModelOption, Formula]], Fits]


@dataclass(frozen=True)
class Entry:
    """A term that passed in a fit of `passed_in`, and the `model_options` that take it."""

    candidate: Candidate
    passed_in: ModelOption
    chi_square: float
    degrees: int
    model_options: tuple[ModelOption, ...]
    predicts_the_outcome: bool
    round: int = 0


@dataclass
class Selection:
    """`entries` are in the `formulas`. Some are `too_heavy` for the weights, and the `unfit` are in no model.

    `cramped` formulas had no room for some term, and `full` ones have none for any. `instruments` are among the
    --candidates.
    """

    formulas: Mapping[ModelOption, Formula]
    entries: list[Entry] = field(default_factory=list)
    too_heavy: list[Candidate] = field(default_factory=list)
    unfit: list[Candidate] = field(default_factory=list)
    cramped: list[ModelOption] = field(default_factory=list)
    full: set[ModelOption] = field(default_factory=set)
    instruments: list[Candidate] = field(default_factory=list)
    finished: bool = False


def select(fits: Fits, refit: Refit, offered: Formula) -> Selection:
    """`fits` are of the user's formulas, and `offered` has the terms of --candidates.

    A number that has entered can go on to get a spline or a threshold. Products are of the user's own covariates.
    """
    given, selection = kinds.offered(fits.designer, offered), Selection(fits.formulas)
    covariates = covariates_of(fits)
    of_the_users = [*products(fits, covariates, _MOST_PRODUCTS, list(fits.each)), *kinds.over_time(fits, covariates)]
    for number in range(1, MOST_ROUNDS + 1):
        chosen = _chosen(fits, _shortlist(fits, covariates, [*given, *of_the_users], selection), selection)
        if not chosen:
            selection.finished = True
            break
        fits = _entered(fits, refit, [replace(entry, round=number) for entry in chosen], selection)
        covariates = covariates_of(fits, covariates)
    selection.formulas, numbers = fits.formulas, [(x.factor,) for x in covariates if x.knots]
    selection.instruments = [
        entry.candidate
        for entry in selection.entries
        if entry.candidate in given and entry.passed_in == TREATMENT and not entry.predicts_the_outcome
        if entry.candidate in selection.too_heavy or (entry.candidate.term not in numbers and _decides(fits, entry))
    ]
    return selection


def _gain(statistic: float, degrees: int, rarer: float, *, searched: bool) -> float:
    """Rounded, so that the last digits of an engine's sums do not settle a tie."""
    return round(statistic - (degrees + searched) * math.log(max(rarer, _EVENTS_PER_COLUMN)), 4) if degrees else 0.0


def _best_test(
    fits: Fits, screened: Mapping[Hashable, Screened], candidate: Candidate, selection: Selection
) -> tuple[float, Hashable]:
    """Its largest gain, and in which fit. Another form of what the weights could not bear would fare no better."""
    is_heavy = any(each.keys and each.keys <= candidate.keys for each in selection.too_heavy)
    gains = [
        (_gain(*chi_square(of_fit.standardised(candidate)), of_fit.rarer, searched=candidate.cut is not None), key)
        for key, of_fit in screened.items()
        if fits.each[key].model_option not in selection.full
        and not (is_heavy and fits.each[key].model_option.is_of_weights)
    ]
    return max(gains, key=lambda pair: pair[0], default=(0.0, None))


def _shortlist(
    fits: Fits, covariates: Sequence[Covariate], others: Sequence[Candidate], selection: Selection
) -> list[Candidate]:
    """Those that may pass, each tested alone, with the best first."""
    every = (*map(kinds.itself, covariates), *others, *kinds.splines(covariates))
    candidates = list({each.text: each for each in every}.values())
    numbers = [x for x in covariates if x.cuts]
    bins: list[Bins] = [(x.value, np.array(x.cuts)) for x in numbers]
    bins += [(Period(), np.arange(1.0, fits.periods))] if fits.periods > 1 else []
    screened = screen(fits, candidates, bins)

    gains = {each: _best_test(fits, screened, each, selection)[0] for each in candidates}
    for position, x in enumerate(numbers):
        for of_fit in screened.values():
            statistics = of_fit.tests.of_bins(position, above=True).round(4)
            best = kinds.threshold(x, x.cuts[statistics.argmax()])
            gains[best] = _gain(statistics.max(), 1, of_fit.rarer, searched=True)
    for key, of_fit in screened.items() if fits.periods > 1 else ():
        for k, statistic in enumerate(of_fit.tests.of_bins(-1, above=False), 1):
            if (gain := _gain(statistic, 1, of_fit.rarer, searched=False)) > 0:
                gains[kinds.one_period(k, fits.each[key].model_option)] = gain

    tried = {(each.text, each.own_option) for each in (*selection.unfit, *selection.too_heavy)}
    passing: dict[tuple[str, ModelOption | None], Candidate] = {}
    for each in sorted(gains, key=lambda each: -gains[each]):
        is_unfit = each.cut is not None and any(each.keys == other.keys for other in selection.unfit)
        if gains[each] > 0 and (each.text, each.own_option) not in tried and not is_unfit:
            passing.setdefault((each.text, each.own_option), each)
    widths = np.cumsum([0, *(len(each.columns) for each in passing.values())])
    return [each for each, before in zip(passing.values(), widths, strict=False) if before < _SHORTLISTED_COLUMNS]


def _chosen(fits: Fits, shortlist: list[Candidate], selection: Selection) -> list[Entry]:
    """One after another, each tested given those before it.

    Those tests are only a first step towards the next fit. So a second term of the same column waits for that fit.
    """
    screened = screen(fits, shortlist, together=True) if shortlist else {}
    room = {model_option: _room(fits, screened, model_option) for model_option in fits.formulas}
    chosen: list[Entry] = []
    while shortlist:
        tests = {each: _best_test(fits, screened, each, selection) for each in shortlist}
        best = max(shortlist, key=lambda each: tests[each][0])
        if tests[best][0] <= 0:
            break
        model_option, shortlist = (
            fits.each[tests[best][1]].model_option,
            [each for each in shortlist if each is not best],
        )
        widths = {each: len(Lacking(formula).columns(best)) for each, formula in fits.formulas.items()}
        takers = [each for each in fits.formulas if widths[each] and best.suits(fits, each)]
        selection.cramped += [each for each in takers if room[each] < widths[each] and each not in selection.cramped]
        selection.full |= {each for each in takers if room[each] < 1}
        if model_option not in (takers := [each for each in takers if widths[each] <= room[each]]):
            continue
        of_outcome = [of_fit for key, of_fit in screened.items() if not fits.each[key].model_option.is_of_weights]
        excess = [np.subtract(*chi_square(of_fit.standardised(best))) for of_fit in of_outcome]
        statistic, degrees = chi_square(screened[tests[best][1]].standardised(best))
        predicts = bool(max(excess, default=0) > _SAYS_NOTHING)
        best_as_typed = kinds.with_short_cut(fits.designer, best)
        chosen.append(Entry(best_as_typed, model_option, statistic, degrees, tuple(takers), predicts))
        for taker in takers:
            room[taker] -= widths[taker]
            for key in screened.keys() & fits.of(taker):
                screened[key].enter(best)
        shortlist = [each for each in shortlist if each.keys.isdisjoint(best.keys)]
    return chosen


def _room(fits: Fits, screened: Mapping[Hashable, Screened], model_option: ModelOption) -> float:
    """How many more columns a formula can take, on average over its fits."""
    spare = [
        screened[key].rarer / _EVENTS_PER_COLUMN - fits.each[key].columns
        for key in fits.of(model_option)
        if key in screened
    ]
    most = limits.DESIGN_COLUMNS // 2 - max((fits.each[key].columns for key in fits.of(model_option)), default=0)
    return min(round(float(np.mean(spare)), 6), most) if spare else most


def _entered(fits: Fits, refit: Refit, entries: Sequence[Entry], selection: Selection) -> Fits:
    """The fits with these terms. If they fail together, or halve the weights' effective size, they go one by one."""
    formulas = dict(fits.formulas)
    for entry, model_option in _pairs(entries):
        formulas[model_option] = with_term(formulas[model_option], entry.candidate)
    try:
        after = refit(formulas)
    except (MethodFailure, DataError, FormulaError):
        after = None
    weighs = any(model_option.is_of_weights for _, model_option in _pairs(entries))
    if after and not (weighs and (~(after.effective_sizes() >= fits.effective_sizes() / 2)).any()):
        selection.entries += entries
        return after
    if len(entries) > 1:
        for half in (entries[: len(entries) // 2], entries[len(entries) // 2 :]):
            fits = _entered(fits, refit, half, selection)
        return fits
    entry = entries[0]
    if after is None:
        selection.unfit.append(entry.candidate)
        return fits
    selection.too_heavy.append(entry.candidate)
    of_outcome = tuple(model_option for model_option in entry.model_options if not model_option.is_of_weights)
    return _entered(fits, refit, [replace(entry, model_options=of_outcome)], selection) if of_outcome else fits


def _pairs(entries: Sequence[Entry]) -> Iterator[tuple[Entry, ModelOption]]:
    return ((entry, model_option) for entry in entries for model_option in entry.model_options)


def _decides(fits: Fits, entry: Entry) -> bool:
    """Whether a flag, or a factor's level, multiplies or divides the odds of treatment by 20."""
    label = ":".join(factor.label for factor in entry.candidate.term)
    return any(fits.each[key].coefficients.get(label, 0) > _DECIDES for key in fits.of(TREATMENT))
