"""The three estimators on a block of subjects, with their derivatives in every fitted quantity.

gformula = mean F(tau | a, W)
iptw     = mean w y
aiptw    = mean [w (y + aug) + (1 - w) F(tau | a, W)],   w = 1{A = a} / e(a | W)
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dr_engine.cox_regression.partial_likelihood import CoxPoint
from dr_engine.inference.design_matrix import is_among
from dr_engine.sql.execution.blocks import Columns
from dr_engine.treatment_effects.propensity import Propensity
from dr_engine.treatment_effects.subject_terms import Detail, Followed, Outcomes, Term, risks

METHODS = ("gformula", "iptw", "aiptw")
GFORMULA, IPTW, AIPTW = range(3)


@dataclass(frozen=True)
class Hazard:
    """A fitted Cox model. `strata_under[level, s]` is stratum s with the treatment set to that level, and
    `last_tick` the last of its jumps that matters."""

    point: CoxPoint
    strata_under: np.ndarray
    last_tick: int


@dataclass(frozen=True)
class Nuisance:
    """Everything fitted. `ends` is the last tick at or before each horizon. None stands for a model that
    has no jump by then, or that no method needs."""

    causes: list[Hazard | None]
    censoring: Hazard | None
    propensity: Propensity
    ends: np.ndarray
    event_codes: list[int]
    censored_codes: list[int]
    methods: Sequence[str]

    @property
    def hazards(self) -> list[Hazard | None]:
        return [*self.causes, self.censoring]


class BlockEstimates:
    """Sums over one block under one replicate. Leading axes are (methods, levels, horizons).

    `curves` has the sums' increments by tick in place of horizons. `values` holds each subject's term.
    `by_coefficient` and `by_jump` have an entry per Cox model, and `by_propensity` is the treatment model's.
    """

    def __init__(self, nuisance: Nuisance, rows: Columns, replicate: int, copies: np.ndarray, detail: Detail) -> None:
        self._nuisance, self._rows, self._replicate, self._copies, self._detail = (
            nuisance,
            rows,
            replicate,
            copies,
            detail,
        )
        propensity, count = nuisance.propensity, len(copies)
        shape = (len(METHODS), len(propensity.levels), len(nuisance.ends))
        self.curves = np.zeros((*shape[:2], nuisance.ends.max() + 1))
        self.values = np.zeros((*shape, count * bool(detail)))
        wanted = [each if detail == Detail.GRADIENTS else None for each in nuisance.hazards]
        self.by_coefficient = [np.zeros((*shape, len(each.point.model.columns) if each else 0)) for each in wanted]
        self.by_jump = [np.zeros((*shape, len(early_slots(each)) if each else 0)) for each in wanted]
        self.by_propensity = np.zeros((*shape, propensity.coefficients.shape[1]))
        self.inverse_censoring = np.ones(count)
        self.lapses = np.zeros(2)  # predictions with a hazard jump above 1, and with a risk outside [0, 1]

        design = propensity.design(rows)
        self.chance = propensity.probabilities(design, np.array([replicate]))[0]
        self.received = propensity.received(rows)
        for level in range(len(propensity.levels)):
            weight = np.where(self.received[level], 1 / self.chance[level], 0.0)
            weighted = self._under(level, weight)
            if detail == Detail.GRADIENTS:
                # w falls as the log-odds of the level received rise.
                errors = ((np.arange(len(self.chance)) == level)[:, None] - self.chance)[1:] * copies
                slopes = [-(weighted * each) @ design.T for each in errors]
                self.by_propensity[:, level] = np.concatenate(slopes, -1)

    def _under(self, level: int, weight: np.ndarray) -> np.ndarray:
        """Add the terms with the treatment set to `level`. Returns the part of each that is a multiple of w."""
        nuisance, copies = self._nuisance, self._copies
        rows = self._rows | {nuisance.propensity.key: np.full(len(weight), nuisance.propensity.levels[level])}
        self._designs = [each.point.design(rows) if each else np.empty((0, len(weight))) for each in nuisance.hazards]
        scores = np.ones((len(self._designs), len(weight)))
        strata = np.zeros(scores.shape, np.int64)
        for m, hazard in enumerate(nuisance.hazards):
            if hazard:
                scores[m] = hazard.point.scores(self._designs[m], rows, np.array([self._replicate]))[0]
                if hazard.point.model.stratum:
                    strata[m] = hazard.strata_under[level, rows[hazard.point.model.stratum]]
        weighted = np.zeros_like(self.values[:, level])

        if {"gformula", "aiptw"} & set(nuisance.methods):
            for members, ticks, jumps, slots in self._cells(strata[:-1], np.flatnonzero(copies)):
                shares = np.array([np.ones(len(members)), 1 - weight[members]])
                ends = np.searchsorted(ticks[1:], nuisance.ends, side="right")
                term = risks(jumps, scores[:-1, members], shares * copies[members], list(ends), self._detail)
                for row, method in enumerate((GFORMULA, AIPTW)):
                    self._add(method, level, term, row, shares[row], members, ticks, slots)
                if self._detail:
                    weighted[AIPTW][:, members] -= weight[members] * term.values
                    outside = ((term.values < -1e-9) | (term.values > 1 + 1e-9)).any(0).sum()
                    self.lapses += _large_jumps(jumps, scores[:-1, members]), outside

        if {"iptw", "aiptw"} & set(nuisance.methods):
            for members, ticks, jumps, slots in self._cells(strata, np.flatnonzero(copies * weight), own_events=True):
                tick, ending = rows["exit_tick"][members], rows["ending"][members]
                censored = is_among(ending, nuisance.censored_codes) & (
                    tick <= (nuisance.censoring.last_tick if nuisance.censoring else 0)
                )
                failed = is_among(ending, nuisance.event_codes) & (tick <= nuisance.ends.max())
                subjects = Followed(
                    scores[:, members], np.searchsorted(ticks[1:], tick), censored, failed, (copies * weight)[members]
                )
                ends = np.searchsorted(ticks[1:], nuisance.ends, side="right")
                found = Outcomes(jumps, subjects, list(ends), self._detail)
                self.inverse_censoring[members] = found.inverse
                for method, term in ((IPTW, found.y), (AIPTW, found.y), (AIPTW, found.augmentation)):
                    self._add(method, level, term, 0, weight[members], members, ticks, slots)
                    if self._detail:
                        weighted[method][:, members] += weight[members] * term.values
        return weighted

    def _cells(
        self, strata: np.ndarray, members: np.ndarray, *, own_events: bool = False
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, list[tuple[np.ndarray, np.ndarray]]]]:
        """Subjects who share every baseline; the ticks with a jump, after a leading 0; the jumps, as
        (ticks, models); and where each model's slots lie among its early ones and among those ticks."""
        members = members[np.lexsort(strata[:, members])] if strata.any() else members
        cuts = np.flatnonzero(np.diff(strata[:, members]).any(0)) + 1
        for cell in np.split(members, cuts) if len(members) else ():
            found = [
                _baseline(hazard, self._replicate, stratum)
                for hazard, stratum in zip(self._nuisance.hazards, strata[:, cell[0]], strict=False)
            ]
            known = [np.zeros(1, np.int64), *(ticks for ticks, _, _ in found)]
            if own_events and self._nuisance.causes[0] is None:
                exits = self._rows["exit_tick"][cell]
                known.append(
                    exits[
                        is_among(self._rows["ending"][cell], self._nuisance.event_codes)
                        & (exits <= self._nuisance.ends.max())
                    ]
                )
            ticks = np.unique(np.concatenate(known))
            jumps, slots = np.zeros((len(ticks), len(found))), []
            for m, (own, jump, first) in enumerate(found):
                slots.append((first + np.arange(len(own)), np.searchsorted(ticks, own)))
                jumps[slots[m][1], m] = jump
            yield cell, ticks, jumps, slots

    def _add(
        self,
        method: int,
        level: int,
        term: Term,
        row: int,
        share: np.ndarray,
        members: np.ndarray,
        ticks: np.ndarray,
        slots: list[tuple[np.ndarray, np.ndarray]],
    ) -> None:
        """Add `share` x term; `row` picks the term's totals that were so weighted."""
        self.curves[method, level, ticks] += term.increments[row]
        if self._detail:
            self.values[method, level][:, members] += share * term.values
        for m, (early, local) in enumerate(slots if self._detail == Detail.GRADIENTS else ()):
            slopes = term.by_score[:, m] * (share * self._copies[members])
            self.by_coefficient[m][method, level] += slopes @ self._designs[m][:, members].T
            self.by_jump[m][method, level][:, early] += term.by_jump[:, row, m, local]


def early_slots(hazard: Hazard) -> np.ndarray:
    """The estimate's slots whose jumps matter."""
    return np.flatnonzero(hazard.point.times.tick <= hazard.last_tick)


def _baseline(hazard: Hazard | None, replicate: int, stratum: int) -> tuple[np.ndarray, np.ndarray, int]:
    """A stratum's ticks and jumps that matter, and the position of its first among the `early_slots`."""
    if hazard is None:
        return np.empty(0, np.int64), np.empty(0), 0
    times = hazard.point.times
    span = times.span(replicate, stratum)
    span = slice(span.start, span.start + int(np.searchsorted(times.tick[span], hazard.last_tick, side="right")))
    earlier = int((times.tick[times.span(replicate).start : span.start] <= hazard.last_tick).sum())
    return times.tick[span], times.weight[span] / times.at_risk[0, span], earlier


def _large_jumps(jumps: np.ndarray, scores: np.ndarray) -> int:
    """How many subjects have, at some time, a hazard of any event above 1."""
    suspects = scores[:, jumps.max(0) @ scores > 1]
    steep = jumps[jumps @ suspects.max(1, initial=0) > 1]
    return int(
        sum(((steep @ part).max(0, initial=0) > 1 + 1e-9).sum() for part in np.array_split(suspects, 64, axis=1))
    )
