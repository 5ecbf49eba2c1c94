"""The three estimators on a block of subjects, with their derivatives in every fitted quantity.

gformula = mean of F(tau | a, W)
iptw     = mean of w y
aiptw    = mean of w (y + aug) + (1 - w) F(tau | a, W)

w   = 1{A = a} / e(a | W)
y   = 1{the cause by tau} / G(T-)
aug = sum over censoring times u < tau of (F(tau) - F(u)) / (S(u) G(u)) x (dN(u) - lam(u))

So every estimator is a sum of F, y and aug, each times a share: 1, w or 1 - w. `terms/` computes those three.
In another population w is tilted, and the membership m takes the place of the 1; see `treatment_weights.py`.
"""

from dataclasses import dataclass

import numpy as np

from dr_engine.analyses.ate.nuisance import JointStratum, Nuisance, joint_strata_of
from dr_engine.analyses.ate.nuisance_models import MODELLING, WEIGHTING
from dr_engine.analyses.ate.terms.by_subject import Detail, Followed, Outcomes, Term, risks
from dr_engine.analyses.ate.treatment_weights import CAPPED, MEMBERS, Weights
from dr_engine.models.design_matrix import is_among
from dr_engine.sql.execution.blocks import Columns

METHODS = ("gformula", "iptw", "aiptw")
GFORMULA, IPTW, AIPTW = range(3)


@dataclass(frozen=True)
class Gradients:
    """The derivatives of the estimators' sums, each as (methods, levels, horizons, the quantities).

    The two tuples have an entry for each Cox model.
    """

    by_coefficient: tuple[np.ndarray, ...]  # with the jumps held fixed
    by_jump: tuple[np.ndarray, ...]  # at the model's early risk sets
    by_propensity: np.ndarray
    of_totals: np.ndarray  # (3, levels, the propensity's coefficients): those of the sums of `Weights.totals`


@dataclass(frozen=True)
class BlockEstimates:
    """One block under one replicate. The arrays start at 0 and are added to; those beyond the `Detail` are empty."""

    curves: np.ndarray  # (methods, levels, time ranks): what each time rank adds to the sum over subjects
    values: np.ndarray  # (methods, levels, horizons, subjects): each subject's term
    gradients: Gradients
    weights: Weights
    inverse_censoring: np.ndarray  # (subjects,): 1/G just before the exit, or the last horizon
    out_of_bounds: np.ndarray  # the predictions with a hazard jump above 1, and those with a risk outside [0, 1]


@dataclass(frozen=True)
class _Level:
    """The block with everyone's treatment set to the level at `position`. Arrays end in the subjects' axis."""

    position: int
    replicate: int
    detail: Detail
    multiplicity: np.ndarray
    w: np.ndarray
    designs: list[np.ndarray]  # for each Cox model, (columns, subjects)
    scores: np.ndarray  # (models, subjects)
    strata: np.ndarray  # (models, subjects)
    in_w: np.ndarray  # (methods, horizons, subjects): the part of each term that is a multiple of w; added to
    in_m: np.ndarray  # likewise, of m


def block_estimates(
    nuisance: Nuisance, rows: Columns, replicate: int, multiplicity: np.ndarray, detail: Detail
) -> BlockEstimates:
    """`multiplicity` (subjects,) are the replicate's case weights."""
    design = nuisance.propensity.design(rows)
    weights = nuisance.weighting.of(nuisance.propensity, rows, replicate, design)
    block = _zeros(nuisance, weights, detail)
    for position in range(len(weights.chance)):
        level = _set_treatment(nuisance, rows, block, position, replicate, multiplicity, detail)
        if MODELLING & set(nuisance.methods):
            _add_modelled_risks(block, nuisance, level)
        if WEIGHTING & set(nuisance.methods):
            _add_weighted_outcomes(block, nuisance, level, rows)
        if detail == Detail.GRADIENTS:
            _add_through_propensity(block, level, design)
    return block


def _add_through_propensity(block: BlockEstimates, level: _Level, design: np.ndarray) -> None:
    weights, gradients = block.weights, block.gradients
    slopes = weights.log_slopes(level.position) * level.multiplicity
    by_level = [(level.in_w * of_w) @ design.T for of_w in slopes[CAPPED]]
    if weights.members_move:
        by_level = [
            gradient + (level.in_m * of_m) @ design.T for gradient, of_m in zip(by_level, slopes[MEMBERS], strict=True)
        ]
    gradients.by_propensity[:, level.position] = np.concatenate(by_level, -1)
    of_totals = (weights.totals[:, level.position, None] * slopes) @ design.T
    gradients.of_totals[:, level.position] = of_totals.reshape(len(of_totals), -1)


def _zeros(nuisance: Nuisance, weights: Weights, detail: Detail) -> BlockEstimates:
    levels, subjects = weights.chance.shape
    shape = (len(METHODS), levels, len(nuisance.ends))
    hazards = [hazard if detail == Detail.GRADIENTS else None for hazard in nuisance.hazards]
    gradients = Gradients(
        tuple(np.zeros((*shape, len(hazard.point.model.columns) if hazard else 0)) for hazard in hazards),
        tuple(np.zeros((*shape, len(hazard.early_risk_sets) if hazard else 0)) for hazard in hazards),
        np.zeros((*shape, nuisance.propensity.coefficients.shape[1])),
        np.zeros((3, levels, nuisance.propensity.coefficients.shape[1])),
    )
    curves, values = np.zeros((*shape[:2], nuisance.ends.max() + 1)), np.zeros((*shape, subjects if detail else 0))
    return BlockEstimates(curves, values, gradients, weights, np.ones(subjects), np.zeros(2))


def _set_treatment(
    nuisance: Nuisance,
    rows: Columns,
    block: BlockEstimates,
    position: int,
    replicate: int,
    multiplicity: np.ndarray,
    detail: Detail,
) -> _Level:
    rows = rows | {nuisance.propensity.key: np.full(len(multiplicity), nuisance.propensity.levels[position])}
    designs = [hazard.point.design(rows) if hazard else np.empty((0, len(multiplicity))) for hazard in nuisance.hazards]
    scores, strata = np.ones((len(designs), len(multiplicity))), np.zeros((len(designs), len(multiplicity)), np.int64)
    for model, hazard in enumerate(nuisance.hazards):
        if hazard:
            scores[model] = hazard.point.scores(designs[model], rows, np.array([replicate]))[0]
            if hazard.point.model.stratum:
                strata[model] = hazard.strata_under[position, rows[hazard.point.model.stratum]]
    in_w, in_m = (np.zeros(block.values[:, position].shape) for _ in range(2))
    return _Level(
        position, replicate, detail, multiplicity, block.weights.w[position], designs, scores, strata, in_w, in_m
    )


def _add_modelled_risks(block: BlockEstimates, nuisance: Nuisance, level: _Level) -> None:
    """F(tau | a, W), with the share m in gformula and m - w in aiptw. Censoring plays no part."""
    causes = len(nuisance.causes)
    for joint_stratum in joint_strata_of(
        nuisance, level.replicate, level.strata[:causes], np.flatnonzero(level.multiplicity)
    ):
        w, scores = level.w[joint_stratum.members], level.scores[:causes, joint_stratum.members]
        m = block.weights.members[joint_stratum.members]
        shares = np.array([m, m - w])
        risk = risks(
            joint_stratum.jumps,
            scores,
            shares * level.multiplicity[joint_stratum.members],
            joint_stratum.ends,
            level.detail,
        )
        _add(block, GFORMULA, level, joint_stratum, risk, shares[0], row=0)
        _add(block, AIPTW, level, joint_stratum, risk, shares[1], row=1)
        if level.detail:
            level.in_w[AIPTW][:, joint_stratum.members] -= w * risk.values
            if block.weights.members_move:
                level.in_m[GFORMULA][:, joint_stratum.members] = level.in_m[AIPTW][:, joint_stratum.members] = (
                    m * risk.values
                )
            outside = ((risk.values < -1e-9) | (risk.values > 1 + 1e-9)).any(0).sum()
            block.out_of_bounds[:] += _large_jumps(joint_stratum.jumps, scores), outside


def _add_weighted_outcomes(block: BlockEstimates, nuisance: Nuisance, level: _Level, rows: Columns) -> None:
    """w y in iptw, and w (y + aug) in aiptw, for those who received the level."""
    time_rank, weight = rows["exit_rank"], level.multiplicity * level.w
    censored = is_among(rows["exit_type"], nuisance.censored_codes) & (time_rank <= nuisance.last_censoring)
    failed = is_among(rows["exit_type"], nuisance.event_codes) & (time_rank <= nuisance.ends.max())
    event_ranks = time_rank * failed if nuisance.causes[0] is None else None  # no event model's jumps mark them
    for joint_stratum in joint_strata_of(nuisance, level.replicate, level.strata, np.flatnonzero(weight), event_ranks):
        members = joint_stratum.members
        stays = np.searchsorted(joint_stratum.time_ranks[1:], time_rank[members])
        outcomes = Outcomes(
            joint_stratum.jumps,
            len(nuisance.causes),
            Followed(level.scores[:, members], stays, censored[members], failed[members], weight[members]),
            joint_stratum.ends,
            level.detail,
        )
        block.inverse_censoring[members] = outcomes.inverse
        for method, term in ((IPTW, outcomes.y), (AIPTW, outcomes.y), (AIPTW, outcomes.augmentation)):
            _add(block, method, level, joint_stratum, term, level.w[members], row=0)
            if level.detail:
                level.in_w[method][:, members] += level.w[members] * term.values


def _add(
    block: BlockEstimates,
    method: int,
    level: _Level,
    joint_stratum: JointStratum,
    term: Term,
    share: np.ndarray,
    row: int,
) -> None:
    """Add `share` (members,) x term to a method. `row` picks the term's totals that were so weighted."""
    where = (method, level.position)
    block.curves[where][joint_stratum.time_ranks] += term.increments[row]
    if level.detail:
        block.values[where][:, joint_stratum.members] += share * term.values
    if level.detail == Detail.GRADIENTS:
        for model, (early, local) in enumerate(zip(joint_stratum.early, joint_stratum.local, strict=True)):
            slopes = term.by_log_score[:, model] * (share * level.multiplicity[joint_stratum.members])
            block.gradients.by_coefficient[model][where] += slopes @ level.designs[model][:, joint_stratum.members].T
            block.gradients.by_jump[model][where][:, early] += term.by_jump[:, row, model, local]


def _large_jumps(jumps: np.ndarray, scores: np.ndarray) -> int:
    """How many subjects have, at some time, a hazard of any event above 1."""
    suspects = scores[:, jumps.max(0) @ scores > 1]
    steep = jumps[jumps @ suspects.max(1, initial=0) > 1]
    return int(
        sum(((steep @ part).max(0, initial=0) > 1 + 1e-9).sum() for part in np.array_split(suspects, 64, axis=1))
    )
