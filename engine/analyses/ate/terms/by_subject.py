"""Each subject's F(tau), y and aug, for subjects who share their baseline hazards.

Throughout, `jumps` is (times + 1, models) with a leading row of 0, `scores` is (models, subjects), and `ends` counts
the times at or before each horizon.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import partial

import numpy as np

from dr_engine.analyses.ate.terms.interpolation import RUN_SUBJECTS, Axis, Pairing, boxes, lattices, whole_lattice
from dr_engine.analyses.ate.terms.recursions import Censoring, Events, through_growth
from dr_engine.models.design_matrix import chunks


class Detail(IntEnum):
    """How much is computed: a replicate needs the totals, an influence value each subject's term too."""

    CURVES = 0
    VALUES = 1
    GRADIENTS = 2


class Term:
    """A quantity of n subjects at several horizons. Totals are weighted by each row of `weights`.

    `increments` (weights, times + 1) are what each time adds to the total; `values` is (horizons, n);
    `by_log_score` (horizons, models, n) and `by_jump` (horizons, weights, models, times + 1) are derivatives.
    """

    def __init__(self, horizons: int, weights: int, models: int, times: int, subjects: int, detail: Detail) -> None:
        self.increments = np.zeros((weights, times))
        self.values = np.zeros((horizons if detail >= Detail.VALUES else 0, subjects))
        self.by_log_score = np.zeros((horizons if detail == Detail.GRADIENTS else 0, models, subjects))
        self.by_jump = np.zeros((len(self.by_log_score), weights, models, times))


def risks(jumps: np.ndarray, scores: np.ndarray, weights: np.ndarray, ends: Sequence[int], detail: Detail) -> Term:
    """F(tau) = Q(0). The models are the causes, and `weights` is (rows, subjects)."""
    term = Term(len(ends), len(weights), len(scores), len(jumps), scores.shape[1], detail)
    for members, axes in boxes(scores, jumps):
        if axes is None:
            term.values[:, members], term.by_log_score[:, :, members] = _risks_at(
                term, Events(jumps, scores[:, members]), weights[:, members], ends
            )
            continue
        along = [axis.weights(each[members]) for axis, each in zip(axes, scores, strict=True)]
        runs = list(chunks(len(members), 1, RUN_SUBJECTS))
        for lattice in lattices(axes, len(jumps)):
            shares = sum(weights[:, members[run]] @ lattice.weights(along, run).T for run in runs)
            values, by_log_score = _risks_at(term, Events(jumps, lattice.scores), np.asarray(shares), ends)
            for run in runs if detail else ():
                spread = lattice.weights(along, run)
                term.values[:, members[run]] += values @ spread
                term.by_log_score[:, :, members[run]] += by_log_score @ spread
    return term


def _risks_at(term: Term, events: Events, weights: np.ndarray, ends: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """Add these scores' totals to `term`, and return their own values and derivatives."""
    start = np.zeros_like(events.staying)
    start[0] = 1
    survival = events.carried(start)
    term.increments += events.increments(survival, weights)
    values = np.zeros((len(term.values), start.shape[1]))
    by_log_score = np.zeros((len(term.by_log_score), *events.scores.shape))
    for h, end in enumerate(ends[: len(values)]):
        remaining = events.remaining(end)
        values[h] = remaining[0]
        if len(by_log_score):
            by_log_score[h], by_jump = events.gradients(survival, remaining, end, weights)
            term.by_jump[h] += by_jump
    return values, by_log_score


@dataclass(frozen=True)
class Followed:
    """Subjects as observed. They stay uncensored through `stays` times; the next is their own if they are
    `censored` or `failed` (the cause) by the last horizon. `scores` has the causes, then the reasons for censoring."""

    scores: np.ndarray
    stays: np.ndarray
    censored: np.ndarray
    failed: np.ndarray
    weight: np.ndarray

    def __getitem__(self, members: np.ndarray) -> "Followed":
        return Followed(*(each[..., members] for each in vars(self).values()))


class Outcomes:
    """y = 1{the cause by tau} / G(T-), and aug = sum over u of Q(u) (dN(u) - lam(u)) / G(u).

    With H = 1/G, that sum is Q(T) H(T-) if censored, less the sum over the times stayed of Q(u) dH(u).
    """

    def __init__(self, jumps: np.ndarray, causes: int, subjects: Followed, ends: Sequence[int], detail: Detail) -> None:
        self._jumps, self._ends, self._detail = jumps, ends, detail
        self._causes, self._reasons = slice(causes), slice(causes, None)
        count = len(subjects.stays)
        self.y, self.augmentation = (Term(len(ends), 1, jumps.shape[1], len(jumps), count, detail) for _ in range(2))
        self.inverse = np.ones(count)
        for members, axes in boxes(subjects.scores, jumps, subjects.stays, causes):
            members = members[np.argsort(subjects.stays[members], kind="stable")]
            if axes is None:
                self._directly(members, subjects[members])
            else:
                self._by_nodes(members, subjects[members], axes)
        exit_row = np.minimum(subjects.stays + 1, len(jumps) - 1)
        self.y.increments[0] = np.bincount(exit_row, subjects.weight * subjects.failed * self.inverse, len(jumps))
        for h, end in enumerate(ends[: len(self.y.values)]):
            self.y.values[h] = self.inverse * (subjects.failed & (subjects.stays < end))

    def _directly(self, members: np.ndarray, group: Followed) -> None:
        """The recursions at each member's own scores, as (times + 1, members) arrays."""
        term, stays, weight, each = self.augmentation, group.stays, group.weight, np.arange(len(members))
        causes, reasons, exit_row = self._causes, self._reasons, np.minimum(stays + 1, len(self._jumps) - 1)
        events = Events(self._jumps[:, causes], group.scores[causes])
        censoring = Censoring(self._jumps[:, reasons], group.scores[reasons], stays)
        self.inverse[members] = censoring.inverse[stays, each]
        martingale = -censoring.growth
        martingale[exit_row, each] += group.censored * self.inverse[members]
        carried = events.carried(martingale)
        term.increments += events.increments(carried, weight[None])
        for h, end in enumerate(self._ends[: len(term.values)]):
            remaining = events.remaining(end)
            term.values[h, members] = np.einsum("ti,ti->i", martingale, remaining)
            if self._detail < Detail.GRADIENTS:
                continue
            term.by_log_score[h][causes, members], by_jump = events.gradients(carried, remaining, end, weight[None])
            term.by_jump[h, :, causes] += by_jump
            by_inverse, at_exit = through_growth(-remaining), np.zeros_like(remaining)
            by_inverse[stays, each] += group.censored * remaining[exit_row, each]
            at_exit[stays, each] = group.failed & (stays < end)
            for estimand, slope in ((term, by_inverse), (self.y, at_exit)):
                estimand.by_log_score[h][reasons, members], by_jump = censoring.gradients(slope, weight)
                estimand.by_jump[h, 0, reasons] += by_jump

    def _by_nodes(self, members: np.ndarray, group: Followed, axes: list[Axis]) -> None:
        """The same at the nodes. `along` has each cause's `Axis.weights`, and `spread` and `slopes` are censoring's."""
        term, stays, weight = self.augmentation, group.stays, group.weight
        causes, reasons, everyone = self._causes, self._reasons, slice(None)
        by_axis = [axis.weights(each) for axis, each in zip(axes, group.scores, strict=True)]
        along, nodes = by_axis[causes], whole_lattice(axes[reasons])
        spread = nodes.weights(by_axis[reasons], everyone)
        censoring = Censoring(self._jumps[:, reasons], nodes.scores, int(stays[-1]))
        at_exit = censoring.inverse[stays].T
        self.inverse[members] = (at_exit * spread).sum(0)
        pairing = Pairing(censoring.growth, stays, weight, spread, group.censored * self.inverse[members])
        # Q(T) if censored, as the factor of H(T-); and the rest's derivatives in the nodes' weights and in dH.
        exits = np.zeros((len(term.by_log_score), len(members)))
        by_spread, by_growth = (np.zeros((len(exits), *spread.shape)), np.zeros((len(exits), *censoring.inverse.shape)))
        for lattice in lattices(axes[causes], len(self._jumps)):
            events, ones = Events(self._jumps[:, causes], lattice.scores), np.ones((1, lattice.scores.shape[1]))
            carried = events.carried(pairing.inflow(partial(lattice.weights, along)))
            term.increments += events.increments(carried, ones)
            for h, end in enumerate(self._ends[: len(term.values)]):
                remaining = events.remaining(end)
                for run, by_node, before in pairing.forward(remaining):
                    shares = lattice.weights(along, run)
                    term.values[h, members[run]] += np.einsum("ai,ai->i", by_node, shares)
                    if len(exits):
                        for cause in range(len(along)):
                            term.by_log_score[h, cause, members[run]] += np.einsum(
                                "ai,ai->i", by_node, lattice.weights(along, run, cause)
                            )
                        by_spread[h][:, run] += pairing.by_spread(run, remaining, before, shares)
                        exits[h, run] += group.censored[run] * np.einsum(
                            "ia,ai->i", remaining[pairing.own[run]], shares
                        )
                if len(exits):
                    term.by_jump[h, :, causes] += events.gradients(carried, remaining, end, ones)[1]
                    by_growth[h] += pairing.by_growth(remaining, partial(lattice.weights, along))
        slopes = [nodes.weights(by_axis[reasons], everyone, r) for r in range(len(nodes.scores)) if len(exits)]
        for h, end in enumerate(self._ends[: len(exits)]):
            failed = group.failed & (stays < end)
            for estimand, factor, rest, through in (
                (term, exits[h], by_spread[h], by_growth[h]),
                (self.y, failed, 0.0, 0 * by_growth[h]),
            ):
                estimand.by_log_score[h][reasons, members] = [
                    ((factor * at_exit + rest) * each).sum(0) for each in slopes
                ]
                by_inverse = through_growth(through)
                by_inverse += np.array(
                    [np.bincount(stays, weight * factor * each, len(by_inverse)) for each in spread]
                ).T
                estimand.by_jump[h, 0, reasons] += censoring.gradients(by_inverse, np.ones(len(spread)))[1]
