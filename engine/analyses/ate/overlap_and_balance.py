"""Overlap, balance and weights in `ate`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from dr_engine.analyses.ate.nuisance import Nuisance
from dr_engine.analyses.ate.nuisance_fitting import Fitted
from dr_engine.analyses.ate.nuisance_models import Models
from dr_engine.analyses.ate.risk_estimators import BlockEstimates
from dr_engine.analyses.ate.treatment_weights import UNCAPPED
from dr_engine.conventions.disclosure import BEHIND
from dr_engine.models.cox.cox_fitting import CoxModel
from dr_engine.models.design_matrix import case_weights, is_among
from dr_engine.models.propensity import Propensity
from dr_engine.models.subjects_behind import Observed, observed, subjects_behind, with_events
from dr_engine.sql.execution.blocks import Block, Columns, Least

BINS = 20
RARE_TREATMENT = 0.01


@dataclass(frozen=True)
class CheckSums:
    """Unless noted, these are (levels,), over those who received each level."""

    sizes: np.ndarray  # without sampling weights
    moments: np.ndarray  # (3, levels, 1 + columns): sums of the propensity's design, of its square, and of it x w
    weight_squares: np.ndarray
    histogram: np.ndarray  # (levels, BINS): of the last level's propensity
    least_chance: Least
    least_negated_chance: Least
    least_g: Least
    least_negated_w: Least
    truncated: np.ndarray
    members: float  # of the population, without sampling weights
    rare: np.ndarray  # of those, the ones for whom the level is unlikely, even beside their tilt
    rare_recipients: np.ndarray  # how many of those are expected to have received it
    shortfall: np.ndarray  # the sum of w (1 - 1{not censored} / G), which is 0 if all could remain uncensored
    shortfall_squares: np.ndarray
    known_squares: np.ndarray  # of w / G, among those who are not censored
    reaching: np.ndarray  # the sum of w / G, among those who reach the last horizon
    least_negated_weight: Least  # of those
    out_of_bounds: np.ndarray  # `BlockEstimates.out_of_bounds`, then the censored with a hazard jump above 1


def check_sums(nuisance: Nuisance, rows: Columns, block: BlockEstimates) -> CheckSums:
    tilted, design = block.weights, nuisance.propensity.design(rows)
    received, chance = tilted.received, tilted.chance
    plain, weights = received * case_weights(rows), tilted.w * case_weights(rows)
    bins = np.minimum((chance[-1] * BINS).astype(int), BINS - 1)
    out_of_bounds = np.append(block.out_of_bounds, 0)
    for hazard in filter(None, nuisance.censoring):
        point, only = hazard.point, np.zeros(1, int)
        is_event = is_among(rows["exit_type"], point.model.events) & (rows["exit_rank"] <= hazard.last_rank)
        jump = point.times.jump[point.risk_sets(rows, only)[0][0]] * point.scores(point.design(rows), rows, only)[0]
        out_of_bounds[2] += (is_event & (jump > 1 + 1e-9)).sum()
    is_rare, ends_early = chance < RARE_TREATMENT * tilted.tilt, rows["exit_rank"] <= nuisance.last_censoring
    known = weights * block.inverse_censoring * ~(ends_early & is_among(rows["exit_type"], nuisance.censored_codes))
    reaching = known * ~ends_early

    def least(values: np.ndarray) -> Least:
        return Least(np.where(received, values, np.inf).min(1))

    return CheckSums(
        sizes=received @ rows["frequency"],
        moments=np.array([plain @ design.T, plain @ (design**2).T, weights @ design.T]),
        weight_squares=weights**2 @ (1 / rows["frequency"]),
        histogram=np.array([np.bincount(bins, each, BINS) for each in plain]),
        least_chance=least(chance),
        least_negated_chance=least(-chance),
        least_g=least(1 / block.inverse_censoring),
        least_negated_w=least(-tilted.w),
        truncated=((tilted.w < tilted.totals[UNCAPPED]) @ rows["frequency"]).astype(int),
        members=tilted.members @ rows["frequency"],
        rare=((is_rare & (tilted.members > 0)) @ rows["frequency"]).astype(int),
        rare_recipients=(is_rare * chance) @ rows["frequency"],
        shortfall=(weights - known).sum(1),
        shortfall_squares=(weights - known) ** 2 @ (1 / rows["frequency"]),
        known_squares=known**2 @ (1 / rows["frequency"]),
        reaching=reaching.sum(1),
        least_negated_weight=least(-reaching / rows["frequency"]),
        out_of_bounds=out_of_bounds,
    )


def overlap(sums: CheckSums, names: Sequence[str], *, truncating: bool) -> pd.DataFrame:
    count, weight = sums.sizes, sums.moments[2, :, 0]
    table = pd.DataFrame(
        {
            "group": names,
            "subjects": count.astype(int),
            "least_propensity": sums.least_chance.value,
            "greatest_propensity": -sums.least_negated_chance.value,
            "largest_weight": -sums.least_negated_w.value,
            "effective_size": weight**2 / sums.weight_squares,
            "smallest_g": sums.least_g.value,
        }
    )
    return table.assign(truncated=sums.truncated) if truncating else table


def balance(sums: CheckSums, terms: Sequence[str], names: Sequence[str], reference: int) -> pd.DataFrame:
    """Differences in means from the reference level, over the two levels' pooled, unweighted SD."""
    plain, squares, weighted = (each[:, 1:] / each[:, :1] for each in sums.moments)
    count = sums.sizes[:, None]
    variance = np.maximum(squares - plain**2, 0) * count / (count - 1)
    rows = [
        (
            f"{name} vs {names[reference]}",
            term,
            *(
                (means[g, j] - means[reference, j]) / np.sqrt((variance[g, j] + variance[reference, j]) / 2)
                for means in (plain, weighted)
            ),
        )
        for g, name in enumerate(names)
        if g != reference
        for j, term in enumerate(terms)
    ]
    table = pd.DataFrame(rows, columns=["group", "term", "before", "after"])
    return table


def dominated(sums: CheckSums) -> np.ndarray:
    """By level, whether one subject holds over half the weight of those who reach the last horizon, and over two
    standard errors of a proportion.
    """
    heaviest = -sums.least_negated_weight.value
    return (heaviest > sums.reaching / 2) & (heaviest / sums.moments[2, :, 0] > 1 / np.sqrt(sums.sizes))


# --min-cell: the subjects behind the coefficients of `ate`, and behind its balance table.

_TREATMENT = "treatment"


def add_those_behind(tables: dict[str, pd.DataFrame], models: Models, fitted: Fitted, reference: int) -> None:
    hazards = [model for model, fit in zip(models.hazards, fitted.fits, strict=True) if model and fit]
    designs = {model.name: model.design for model in hazards} | {_TREATMENT: models.propensity.columns}
    behind = subjects_behind(
        fitted.sample.blocks, designs, partial(_observe, hazards=hazards, propensity=models.propensity)
    )
    treatment, coefficients = behind[_TREATMENT], tables["coefficients"]
    others = [level for level in range(len(models.propensity.levels)) if level != reference]
    fewest = {model.name: behind[model.name].columns() for model in hazards}
    fewest[_TREATMENT] = np.tile([treatment.model, *treatment.columns()], len(others))
    coefficients[BEHIND] = [count for name in coefficients.model.unique() for count in fewest[name]]
    if "balance" in tables:
        pairs, terms = [[level, reference] for level in others], len(models.propensity.columns)
        tables["balance"] = tables["balance"].assign(
            **{BEHIND: np.ravel([treatment.columns(pair, but_zeros=True) for pair in pairs])},
            error=np.repeat([np.sqrt(np.sum(1 / treatment.subjects[0, pair])) for pair in pairs], terms),
        )


def _observe(block: Block, hazards: list[CoxModel], propensity: Propensity) -> Iterator[tuple[str, Observed]]:
    rows = block.tables["rows"]
    yield from ((model.name, with_events(rows, model.risk.events)) for model in hazards)
    yield _TREATMENT, observed(rows, propensity.received(rows))
