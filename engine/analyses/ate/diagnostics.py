"""Overlap, balance and weights in `ate`."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dr_engine.analyses.ate.estimators import IPTW, METHODS, BlockEstimates
from dr_engine.analyses.ate.fitting import Fitted
from dr_engine.analyses.ate.models import WEIGHTING, Models
from dr_engine.analyses.ate.nuisance import Nuisance
from dr_engine.analyses.ate.options import AteOptions
from dr_engine.conventions.disclosure import from_data
from dr_engine.conventions.errors import counted, listing
from dr_engine.conventions.journal import Journal
from dr_engine.conventions.option_fields import flag_name
from dr_engine.models.design_matrix import case_weights, is_among
from dr_engine.sql.execution.blocks import Columns, Least

BINS = 20
_RARE_TREATMENT, _RARE_FOLLOW_UP, _IMBALANCE = 0.01, 0.05, 0.1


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
    rare: np.ndarray  # of everyone, those for whom the level is unlikely
    lapses: np.ndarray  # `BlockEstimates.lapses`, then the censored with a hazard jump above 1


def check_sums(nuisance: Nuisance, rows: Columns, block: BlockEstimates) -> CheckSums:
    received, design = block.received, nuisance.propensity.design(rows)
    plain = received * case_weights(rows)
    weights = np.where(received, plain / block.chance, 0.0)
    bins = np.minimum((block.chance[-1] * BINS).astype(int), BINS - 1)
    lapses = np.append(block.lapses, 0)
    if hazard := nuisance.censoring:
        point, only = hazard.point, np.zeros(1, int)
        own = is_among(rows["ending"], nuisance.censored_codes) & (rows["exit_tick"] <= hazard.last_tick)
        jump = point.times.jump[point.slots(rows, only)[0][0]] * point.scores(point.design(rows), rows, only)[0]
        lapses[2] = (own & (jump > 1 + 1e-9)).sum()

    def least(values: np.ndarray) -> Least:
        return Least(np.where(received, values, np.inf).min(1))

    return CheckSums(
        sizes=received @ rows["frequency"],
        moments=np.array([plain @ design.T, plain @ (design**2).T, weights @ design.T]),
        weight_squares=weights**2 @ (1 / rows["frequency"]),
        histogram=np.array([np.bincount(bins, each, BINS) for each in plain]),
        least_chance=least(block.chance),
        least_negated_chance=least(-block.chance),
        least_g=least(1 / block.inverse_censoring),
        rare=((block.chance < _RARE_TREATMENT) @ rows["frequency"]).astype(int),
        lapses=lapses,
    )


def overlap(sums: CheckSums, names: Sequence[str], journal: Journal) -> pd.DataFrame:
    count, weight = sums.sizes, sums.moments[2, :, 0]
    table = pd.DataFrame(
        {
            "group": names,
            "subjects": count.astype(int),
            "least_propensity": sums.least_chance.value,
            "greatest_propensity": -sums.least_negated_chance.value,
            "largest_weight": 1 / sums.least_chance.value,
            "effective_size": weight**2 / sums.weight_squares,
            "smallest_g": sums.least_g.value,
        }
    )
    for name, rare, row in zip(names, sums.rare, table.itertuples(), strict=True):
        if rare:
            journal.warn(
                f"Overlap is poor: treatment {name} has a propensity below {_RARE_TREATMENT} for "
                f"{counted(rare, 'subject')}, and its largest weight is {from_data(row.largest_weight, '.3g')}. "
                "Consider a narrower cohort, with --where."
            )
        if row.smallest_g < _RARE_FOLLOW_UP:
            journal.warn(
                f"Censoring weights are extreme under treatment {name}: G falls to {from_data(row.smallest_g, '.2g')}. "
                "Consider an earlier --at."
            )
    return table


def balance(
    sums: CheckSums, terms: Sequence[str], names: Sequence[str], reference: int, journal: Journal
) -> pd.DataFrame:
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
    if len(uneven := table.term[table.after.abs() > _IMBALANCE].unique()):
        journal.warn(f"After weighting, the standardised difference in {listing(uneven)} is still above {_IMBALANCE}.")
    return table


def warn_of_lapses(sums: CheckSums, journal: Journal) -> None:
    steep, outside, censoring = sums.lapses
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


def warn_of_risks(
    journal: Journal, names: list[str], methods: Sequence[str], risks: np.ndarray, last: np.ndarray
) -> None:
    """`risks` is (methods, levels, horizons), and `last` (methods, levels)."""
    for method in methods:
        m = METHODS.index(method)
        for g in np.flatnonzero(np.isnan(risks[m]).any(1)):
            where = "" if last[m, g] == last[IPTW, g] else " in a stratum of the outcome models"
            journal.warn(
                f"Follow-up under treatment {names[g]} ends at {from_data(last[m, g], 'g')}{where}; estimates that "
                "need it beyond that are empty."
            )
        if ((risks[m] < -1e-9) | (risks[m] > 1 + 1e-9)).any():
            journal.warn(f"An {method} risk is outside [0, 1]; it is not clipped. Check the weights.")


def warn_of_idle_models(journal: Journal, options: AteOptions, models: Models, fitted: Fitted) -> None:
    for model, fit in zip(models.hazards, fitted.fits, strict=True):
        if model and not fit:
            journal.note(f"The {model.name} model is not fitted: nobody's follow-up ends that way before the horizon.")
    if models.methods != options.method:  # a model that failed was needed
        return
    used = {
        "event_model": models.causes[0],
        "competing_model": models.causes[1:],
        "censoring_model": models.censoring,
        "treatment_model": WEIGHTING & set(models.methods),
    }
    for name, needed in used.items():
        if options.is_set(name) and not needed:
            journal.warn_unused(flag_name(name))
