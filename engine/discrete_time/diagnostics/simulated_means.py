"""Whether the simulated covariates behave as the observed ones do, and whether there are enough draws."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from dr_engine.discrete_time.estimators.expectations import SimulationSums
from dr_engine.discrete_time.methods import Method
from dr_engine.discrete_time.pooled_models import Simulation
from dr_engine.discrete_time.trial import Trial
from dr_engine.models.pooled.risk_sets import RiskSets
from dr_engine.results.figures import Curves, Line
from dr_engine.sql.units import Units

# Means part when they differ by both a tenth of the SD and four standard errors, in a period with enough subjects.
_MATERIAL, _BEYOND_CHANCE, _FEWEST_SUBJECTS = 0.1, 4, 30
_MOST_PLOTS = 6
MEAN_COLUMNS = ["group", "covariate", "period", "observed", "simulated"]


def covariate_means(
    simulation: Simulation, units: Units, sums: Sequence[SimulationSums], risk_sets: Sequence[RiskSets]
) -> pd.DataFrame:
    """Simulated means among the event-free, beside the observed ones weighted for censoring.

    `parting` is their gap over the largest that is no cause for concern.
    """
    tables = []
    for group, group_sums, counts in zip(units.groups, sums, risk_sets, strict=True):
        totals = group_sums.observed_means, group_sums.simulated_means
        (observed, simulated), size = (total[:, :-1] / total[:, -1:] for total in totals), counts.effective_size
        deviation = np.sqrt(np.maximum(observed[1] - observed[0] ** 2, simulated[1] - simulated[0] ** 2).clip(0))
        allowed = np.maximum(_MATERIAL, _BEYOND_CHANCE / np.sqrt(size)) * deviation + 1e-6 * np.abs(observed[0])
        parting = np.nan_to_num(np.abs(observed[0] - simulated[0]) / allowed) * (size >= _FEWEST_SUBJECTS)
        for i, name in enumerate(simulation.tracked.values()):
            columns = (group, name, np.arange(units.grid.periods) + 1, observed[0, i], simulated[0, i], parting[i])
            tables.append(pd.DataFrame(dict(zip([*MEAN_COLUMNS, "parting"], columns, strict=True))).iloc[1:])
    return pd.concat(tables, ignore_index=True)


def monte_carlo_table(trial: Trial, draws: int, errors: Mapping[tuple[Method, int], np.ndarray]) -> pd.DataFrame:
    length, rows = trial.units.grid.length, []
    for (method, g), of_both in errors.items():
        for k, of_risk, of_area in zip(trial.at, *of_both, strict=True):
            rows.append((method.name, trial.units.groups[g], k * length, draws, of_risk, length * of_area))
    return pd.DataFrame(rows, columns=["method", "group", "time", "draws", "risk", "restricted_mean"])


def mean_figures(means: pd.DataFrame, length: float, time_label: str) -> dict[str, Curves]:
    """A plot for each covariate, or for those that part the most."""
    shown = means.groupby("covariate", sort=False).parting.max().nlargest(_MOST_PLOTS).index
    figures = {}
    for name, rows in means[means.covariate.isin(shown)].groupby("covariate", sort=False):
        lines = [
            Line(group, (of_group.period.to_numpy() - 1) * length, of_group[kind].to_numpy(), variant=kind)
            for group, of_group in rows.groupby("group", sort=False)
            for kind in ("observed", "simulated")
        ]
        figures[f"mean {name}"] = Curves(f"Mean of {name} among the event-free", time_label, name, lines, "points")
    return figures
