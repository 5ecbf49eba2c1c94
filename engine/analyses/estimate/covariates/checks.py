"""Whether the simulated covariates behave as the observed ones do, and what to do if they do not."""

import shlex
from collections.abc import Sequence

import numpy as np
import pandas as pd

from dr_engine.analyses.estimate.covariates.futures import tracked
from dr_engine.analyses.estimate.covariates.models import Simulated
from dr_engine.analyses.estimate.covariates.scales import is_through, safe_scale, shared_scale, undone
from dr_engine.analyses.estimate.estimators.sums import GroupSums
from dr_engine.analyses.estimate.models import Models
from dr_engine.conventions.disclosure import from_data
from dr_engine.conventions.errors import listing
from dr_engine.conventions.journal import Journal
from dr_engine.models.pooled.weights import RiskSets
from dr_engine.results.figures import Curves, Line
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.formulas.expressions import Expression, as_term, columns_in

# Means part when they differ by both a tenth of the SD and four standard errors, in a period with enough subjects.
_MATERIAL, _BEYOND_CHANCE, _FEWEST_SUBJECTS = 0.1, 4, 30
_MOST_PLOTS = 6
MEAN_COLUMNS = ["group", "covariate", "period", "observed", "simulated"]


def failed_simulation(models: Models, where: str) -> str:
    """Why a simulation gave undefined hazards, with a model under which it cannot."""
    remedies = []
    for column in models.simulated:
        if column.levels or safe_scale([column.scale, *column.uses]) == column.scale:
            continue
        scale = safe_scale(column.uses)
        name = columns_in(column.scale)[0].name
        remedies.append(f"Use {_flag(scale)}." if scale else f"Let the models use {name!r} through one expression.")
    return (
        f"A simulated covariate{where} took a value at which a model term does not exist, such as the log of a "
        f"negative number. {' '.join(remedies) or 'Compute a term that combines columns as a column of its own.'}"
    )


def _flag(scale: Expression) -> str:
    return "--covariate-model " + shlex.quote(f"{as_term(scale)} ~ lag({as_term(scale)})")


def covariate_means(
    models: Models, groups: Sequence[str], sums: Sequence[GroupSums], risk_sets: Sequence[RiskSets]
) -> pd.DataFrame:
    """Simulated means among the event-free, beside the observed ones weighted for censoring.

    `parting` is their gap over the largest that is no cause for concern.
    """
    tables = []
    for group, own, counts in zip(groups, sums, risk_sets, strict=True):
        assert own.simulation
        totals = own.simulation.observed_means, own.simulation.simulated_means
        (observed, simulated), size = (total[:, :-1] / total[:, -1:] for total in totals), counts.effective_size
        deviation = np.sqrt(np.maximum(observed[1] - observed[0] ** 2, simulated[1] - simulated[0] ** 2).clip(0))
        allowed = np.maximum(_MATERIAL, _BEYOND_CHANCE / np.sqrt(size)) * deviation + 1e-6 * np.abs(observed[0])
        parting = np.nan_to_num(np.abs(observed[0] - simulated[0]) / allowed) * (size >= _FEWEST_SUBJECTS)
        for i, name in enumerate(tracked(models).values()):
            columns = (group, name, np.arange(models.grid.periods) + 1, observed[0, i], simulated[0, i], parting[i])
            tables.append(pd.DataFrame(dict(zip([*MEAN_COLUMNS, "parting"], columns, strict=True))).iloc[1:])
    return pd.concat(tables, ignore_index=True)


def warn_of_parting(journal: Journal, means: pd.DataFrame, models: Models, cohort: Cohort, last: int) -> None:
    """`last` is the last period that is reported."""
    parted = means[(means.parting > 1) & (means.period <= last)]
    if parted.empty:
        return
    worst = parted.loc[parted.parting.idxmax()]
    expression = next(each for each, name in tracked(models).items() if name == worst.covariate)
    column = next(each for each in models.simulated if each.key in {c.name for c in columns_in(expression)})
    unweighted = (
        "" if models.censoring else " Censoring could also explain it; to weight for that, add ipcw to --method."
    )
    journal.warn(
        f"Simulated and observed means part for {listing(parted.covariate.unique(), 6)}: in period {worst.period}"
        f"{cohort.in_group(cohort.groups.index(worst.group))}, {worst.covariate} is {worst.simulated:.3g} where "
        f"{from_data(worst.observed, '.3g')} is observed. So a model is wrong, most likely that of {column.name}; if "
        f"so, gformula and dr are biased, and aipcw rests on the censoring model alone. {_remedy(column)}{unweighted}"
    )


def _remedy(column: Simulated) -> str:
    """Another scale, if the hazards use the column through one that was not drawn."""
    scale = shared_scale(columns_in(column.scale)[0].name, column.hazard_uses)
    if scale != column.scale:
        name = columns_in(scale)[0].name
        beyond = not undone(scale) and not all(is_through(use, scale) for use in column.uses)
        others = f" In every --covariate-model, write {as_term(scale)} for {name}." if beyond else ""
        return f"Model what the hazards use: {_flag(scale)}.{others}"
    return "Give its --covariate-model more terms, or let the hazards use it through one expression."


def mean_figures(means: pd.DataFrame, length: float, time_label: str) -> dict[str, Curves]:
    """A plot for each covariate, or for those that part the most."""
    shown = means.groupby("covariate", sort=False).parting.max().nlargest(_MOST_PLOTS).index
    figures = {}
    for name, rows in means[means.covariate.isin(shown)].groupby("covariate", sort=False):
        lines = [
            Line(group, (own.period.to_numpy() - 1) * length, own[kind].to_numpy(), variant=kind)
            for group, own in rows.groupby("group", sort=False)
            for kind in ("observed", "simulated")
        ]
        figures[f"mean {name}"] = Curves(f"Mean of {name} among the event-free", time_label, name, lines, "points")
    return figures
