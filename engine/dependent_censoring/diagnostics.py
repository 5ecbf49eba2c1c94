"""What a reader needs in order to trust `estimate`, and the warnings when they should not."""

import numpy as np
import pandas as pd

from dr_engine.dependent_censoring import estimators
from dr_engine.dependent_censoring.computation import Computation
from dr_engine.dependent_censoring.futures import tracked
from dr_engine.inference.newton import report_fit
from dr_engine.inference.product_limit import incidence_of, ratio
from dr_engine.sql.censoring_weights import fine_counts
from dr_engine.sql.errors import counted
from dr_engine.sql.person_periods import Grid

_LEAST_CHANCE = 0.05
_FINE_STEPS = 256


def coefficients(work: Computation) -> pd.DataFrame:
    """Every model's coefficients on the data's own scale, with model-based standard errors."""
    rows = []
    for (group, name), fit in work.fitted.fits.items():
        solver, model = work.fitted.solvers[group, name], fit.model
        if fit.certain.all():
            work.executor.journal.note(
                f"The {name} model{work.in_group(group)} has nothing to fit: its outcome never varies, so its "
                "probabilities are exactly 0 or 1."
            )
            continue
        terms = [*fit.time_names, *(column.name for column in model.columns)]
        # The time effect is ours, so its unused columns (a period with no outcome) are no news to the user.
        implicit = np.arange(len(terms)) < len(fit.time_names) - len(model.timed)
        aliased, diverging = solver.aliased[0], solver.diverging[0]
        where = f"The {name} model{work.in_group(group)}"
        named = diverging & ~implicit if (diverging & ~implicit).any() else diverging
        report_fit(work.executor.journal, where, terms, aliased & ~implicit, named)

        uncentre = np.eye(len(terms))
        intercepts = implicit if work.effect.kind == "step" else np.arange(len(terms)) == 0
        uncentre[intercepts, len(fit.time_names) :] = -fit.centres
        scale = np.mean(fit.deviation[fit.deviation > 0] ** 2) if model.linear and fit.deviation.any() else 1.0
        errors = np.sqrt(scale * np.diag(uncentre @ solver.covariance[0] @ uncentre.T))
        for term, value, error, dropped, ours in zip(
            terms, uncentre @ fit.coefficients[0], errors, aliased, implicit, strict=True
        ):
            if not (dropped and ours):
                rows.append((work.cohort.groups[group], name, term, *((np.nan, np.nan) if dropped else (value, error))))
    return pd.DataFrame(rows, columns=["group", "model", "term", "estimate", "std_error"])


def weights(work: Computation) -> pd.DataFrame:
    """Weights by period, with warnings about positivity and truncation."""
    journal, grid = work.executor.journal, work.models.grid
    tables = []
    for group, counts in enumerate(work.counts):
        at_risk, total = counts["at_risk"][0], counts["weighted_at_risk"][0]
        table = pd.DataFrame(
            {
                "group": work.cohort.groups[group],
                "period": np.arange(grid.periods) + 1,
                "at_risk": at_risk.astype(int),
                "mean": total / at_risk,
                "maximum": counts["largest"][0],
                "effective_size": total**2 / counts["squares"][0],
                "truncated": counts["truncated"][0].astype(int),
            }
        )
        tables.append(table[at_risk > 0])
        used = work.at.max() - (not grid.censoring_first)
        if len(rare := np.flatnonzero(counts["rarest"][0, :used] > 1 / _LEAST_CHANCE)):
            journal.warn(
                f"Positivity is in doubt{work.in_group(group)} from period {rare[0] + 1} (time "
                f"{(rare[0] + 1) * grid.length:g}): someone's chance of remaining uncensored is "
                f"{1 / counts['rarest'][0, rare[0]]:.2g}, and the largest weight is {table.maximum.max():.3g}. "
                "Consider an earlier --at, a simpler censoring model, or --truncate-weights."
            )
    table = pd.concat(tables, ignore_index=True)
    if work.options.truncate_weights is None:
        return table.drop(columns="truncated")
    journal.warn(
        f"--truncate-weights changed {table.truncated.sum():,} of {counted(table.at_risk.sum(), 'weight')}, "
        f"capping them at {', '.join(dict.fromkeys(f'{cap:.4g}' for cap in work.caps))}."
    )
    return table


def covariate_means(work: Computation) -> pd.DataFrame:
    """Simulated means among the event-free, beside the observed ones weighted for censoring."""
    rows = [
        (
            work.cohort.groups[group],
            name,
            k + 1,
            *(sums[key][i, k] / sums[key][-1, k] for key in ("observed_means", "simulated_means")),
        )
        for group, sums in enumerate(work.sums)
        for i, (name, _, _) in enumerate(tracked(work.models))
        for k in range(1, work.models.grid.periods)
    ]
    return pd.DataFrame(rows, columns=["group", "covariate", "period", "observed", "simulated"])


def monte_carlo(work: Computation) -> pd.DataFrame:
    journal, length = work.executor.journal, work.models.grid.length
    if work.draws == 1:
        journal.warn("With --draws 1 the Monte Carlo error cannot be measured. Use 2 or more.")
    elif (share := work.noise_share()) > 0.1:
        journal.warn(
            f"The Monte Carlo error is up to {share:.2f} of the standard error. For a tenth, use --draws "
            f"{np.ceil(work.draws * (share / 0.09) ** 2):.0f}."
        )
    rows = [
        (method, work.cohort.groups[group], k * length, work.draws, errors[0, k - 1], length * errors[1, k - 1])
        for method in work.simulating
        for group, errors in enumerate(estimators.monte_carlo_errors(sums, method) for sums in work.sums)
        for k in work.at
    ]
    return pd.DataFrame(rows, columns=["method", "group", "time", "draws", "risk", "restricted_mean"])


def warn_of_curves(work: Computation) -> None:
    """Estimates that are empty, outside [0, 1] or falling."""
    journal, length = work.executor.journal, work.models.grid.length
    for group, sums in enumerate(work.sums):
        if any(np.isnan(estimators.risk(sums, method)[0, work.at - 1]).any() for method in work.options.method):
            journal.warn(
                f"Follow-up{work.in_group(group)} ends by time {np.count_nonzero(sums['at_risk']) * length:g}; "
                "estimates beyond it are empty."
            )
    for method in (each for each in ("dr", "aipcw") if each in work.options.method):
        risks = np.array([estimators.risk(sums, method)[0, : work.at.max()] for sums in work.sums])
        lapses = {"falls": -np.diff(risks, prepend=risks[:, :1]), "is outside [0, 1]": np.maximum(-risks, risks - 1)}
        for lapse, sizes in lapses.items():
            group, k = np.unravel_index(np.nan_to_num(sizes).argmax(), sizes.shape)
            if sizes[group, k] > 1e-9:
                journal.warn(
                    f"The {method} risk {lapse} by up to {sizes[group, k]:.2g}, at time {(k + 1) * length:g}"
                    f"{work.in_group(int(group))}. It is not forced to be monotone or within [0, 1]; a lapse far "
                    "below the standard error is noise."
                )


def warn_of_coarse_periods(work: Computation) -> None:
    """Compare km with the same estimator on a far finer grid, which stands for exact Kaplan–Meier."""
    grid, cohort = work.models.grid, work.cohort
    fine = Grid(grid.length / _FINE_STEPS, grid.periods * _FINE_STEPS)
    for group, table in fine_counts(work.executor, cohort, fine).groupby("group"):
        exits = {
            role: np.bincount(
                table.period, table.subjects * table.ending.isin(cohort.endings_with(role)), fine.periods + 2
            )
            for role in ("event", "competing", "censored")
        }
        at_risk = np.cumsum(np.sum(list(exits.values()), 0)[::-1])[::-1]
        event, competing = ratio(exits["event"], at_risk), ratio(exits["competing"], at_risk)
        exact = incidence_of(event, event + competing)[work.at * _FINE_STEPS]
        sums = work.sums[group]
        coarse = estimators.risk(sums, "km")[0, work.at - 1]
        ended = exits["censored"][table.period.max()] > 0 and table.period.max() < work.at.max() * _FINE_STEPS
        if ended and np.isfinite(coarse[work.at * _FINE_STEPS > table.period.max()]).any():
            work.executor.journal.warn(
                f"Follow-up{work.in_group(group)} ends at about {table.period.max() * fine.length:.4g}, part "
                "of the way through a period that is reported as if whole. Use a shorter --period."
            )
        material = np.clip(np.sqrt(estimators.variances(sums, "km")[0, work.at - 1]) / 4, 0.001, 0.01)
        excess = np.nan_to_num(np.abs(coarse - exact) / material)
        if excess.max() > 1:
            worst = excess.argmax()
            work.executor.journal.warn(
                f"Periods of {grid.length:g} are coarse for these times: at {work.at[worst] * grid.length:g}"
                f"{work.in_group(group)}, km gives a risk of {coarse[worst]:.3f} where exact times give "
                f"{exact[worst]:.3f}. Use a shorter --period."
            )
