"""Overlap, balance and weights in `ate`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from dr_engine.inference.design_matrix import is_among
from dr_engine.sql.errors import counted, listing
from dr_engine.sql.execution.blocks import Columns, Least
from dr_engine.sql.journal import Journal
from dr_engine.treatment_effects.estimators import BlockEstimates, Nuisance

BINS = 20
_RARE_TREATMENT, _RARE_FOLLOW_UP, _IMBALANCE = 0.01, 0.05, 0.1


def block_sums(nuisance: Nuisance, rows: Columns, found: BlockEstimates) -> dict[str, Any]:
    """The first axis of each is the level received, unless noted."""
    received, design = found.received, nuisance.propensity.design(rows)
    weights = np.where(received, 1 / found.chance, 0.0)
    bins = np.minimum((found.chance[-1] * BINS).astype(int), BINS - 1)
    lapses = np.append(found.lapses, 0)
    if hazard := nuisance.censoring:
        point, only = hazard.point, np.zeros(1, int)
        own = is_among(rows["ending"], nuisance.censored_codes) & (rows["exit_tick"] <= hazard.last_tick)
        jump = point.times.jump[point.slots(rows, only)[0][0]] * point.scores(point.design(rows), rows, only)[0]
        lapses[2] = (own & (jump > 1 + 1e-9)).sum()

    def least(values: np.ndarray) -> Least:
        return Least(np.where(received, values, np.inf).min(1))

    return {
        "moments": np.array([received @ design.T, received @ (design**2).T, weights @ design.T]),
        "weight_squares": (weights**2).sum(1),
        "histogram": np.array([np.bincount(bins, each, BINS) for each in received]),
        "least_chance": least(found.chance),
        "greatest_chance": least(-found.chance),
        "least_g": least(1 / found.inverse_censoring),
        "rare": (found.chance < _RARE_TREATMENT).sum(1),  # by the level that is unlikely
        "lapses": lapses,
    }


def overlap(sums: dict[str, Any], names: Sequence[str], journal: Journal) -> pd.DataFrame:
    count, _, weight = sums["moments"][:, :, 0]
    table = pd.DataFrame(
        {
            "group": names,
            "subjects": count.astype(int),
            "least_propensity": sums["least_chance"].value,
            "greatest_propensity": -sums["greatest_chance"].value,
            "largest_weight": 1 / sums["least_chance"].value,
            "effective_size": weight**2 / sums["weight_squares"],
            "smallest_g": sums["least_g"].value,
        }
    )
    for name, rare, row in zip(names, sums["rare"], table.itertuples(), strict=True):
        if rare:
            journal.warn(
                f"Overlap is poor: treatment {name} has a propensity below {_RARE_TREATMENT} for "
                f"{counted(rare, 'subject')}, and its largest weight is {row.largest_weight:.3g}. Consider a "
                "narrower cohort, with --where."
            )
        if row.smallest_g < _RARE_FOLLOW_UP:
            journal.warn(
                f"Censoring weights are extreme under treatment {name}: G falls to {row.smallest_g:.2g}. "
                "Consider an earlier --at."
            )
    return table


def balance(
    sums: dict[str, Any], terms: Sequence[str], names: Sequence[str], reference: int, journal: Journal
) -> pd.DataFrame:
    """Differences in means from the reference level, over the two levels' pooled, unweighted SD."""
    plain, squares, weighted = (each[:, 1:] / each[:, :1] for each in sums["moments"])
    count = sums["moments"][0, :, :1]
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
    if len(uneven := table.term[table.after.abs() > _IMBALANCE].unique()):
        journal.warn(f"After weighting, the standardised difference in {listing(uneven)} is still above {_IMBALANCE}.")
    return table


def warn_of_lapses(sums: dict[str, Any], journal: Journal) -> None:
    steep, outside, censoring = sums["lapses"]
    if steep or censoring:
        kinds = [
            f"{counted(n, noun)}"
            for n, noun in ((steep, "predicted event curve"), (censoring, "censored subject"))
            if n
        ]
        journal.warn(
            f"A hazard jump is above 1 for {' and '.join(kinds)}; it is used as it is, not clipped. This happens at "
            "extreme covariates, small risk sets or coarse times: use an earlier --at or a simpler model."
        )
    if outside:
        journal.warn(
            f"The predicted risk is outside [0, 1] for {counted(outside, 'subject')} and treatment; it is not clipped."
        )
