"""What a reader needs in order to trust `estimate`, and the warnings when they should not."""

import numpy as np
import pandas as pd

from dr_engine.dependent_censoring import estimators
from dr_engine.dependent_censoring.computation import Computation
from dr_engine.inference.contrasts import Grouped
from dr_engine.inference.newton import report_fit
from dr_engine.sql import limits
from dr_engine.sql.errors import counted
from dr_engine.sql.formulas.expressions import columns_in

_LEAST_CHANCE, _NO_CHANCE, _LARGEST_SHORTFALL = 0.05, 1e-6, 0.02
_NOTABLE_LAPSE = 0.5  # of the standard error


def coefficients(work: Computation) -> pd.DataFrame:
    """Every model's coefficients on the data's own scale, with model-based standard errors."""
    rows = []
    for (group, name), fit in work.fitted.fits.items():
        solver, model = work.fitted.solvers[group, name], fit.model
        if fit.certain.all():
            work.executor.journal.note(
                f"The {name} model{work.cohort.in_group(group)} has nothing to fit: its outcome never varies, so its "
                "probabilities are exactly 0 or 1."
            )
            continue
        terms = [*fit.time_names, *(column.name for column in model.columns)]
        # The time effect is ours, so its unused columns (a period with no outcome) are no news to the user.
        implicit = np.arange(len(terms)) < len(fit.time_names) - len(model.timed)
        aliased, diverging = solver.aliased[0], solver.diverging[0]
        where = f"The {name} model{work.cohort.in_group(group)}"
        named = diverging & ~implicit if (diverging & ~implicit).any() else diverging
        # With a level that is never left, the column's own lags have nothing left to tell.
        own = {c.name for c in columns_in(model.response)} if model.response and model.settled.get(group) else set()
        idle = [False] * len(fit.time_names) + [
            any(c.name in own for c in columns_in(x.expression)) for x in model.columns
        ]
        advice = "Merge levels, or drop the term."
        if model.response:
            advice = "That is harmless if such changes cannot occur."
        elif any(model is each for each in work.models.censoring):
            advice = (
                "That is harmless where it means that nobody is censored; certain censoring has a warning of its own."
            )
        report_fit(work.executor.journal, where, terms, aliased & ~implicit & ~np.array(idle), named, advice)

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
                f"Positivity is in doubt{work.cohort.in_group(group)} from period {rare[0] + 1} (time "
                f"{(rare[0] + 1) * grid.length:g}): someone's chance of remaining uncensored is "
                f"{1 / counts['rarest'][0, rare[0]]:.2g}, and the largest weight is {table.maximum.max():.3g}. "
                f"{_positivity_remedy(work, rare[0], table.maximum.max())}"
            )
    table = pd.concat(tables, ignore_index=True)
    if work.options.truncate_weights is None:
        return table.drop(columns="truncated")
    journal.warn(
        f"--truncate-weights changed {table.truncated.sum():,} of {counted(table.at_risk.sum(), 'weight')}, "
        f"capping them at {', '.join(dict.fromkeys(f'{cap:.4g}' for cap in work.caps))}."
    )
    return table


def _positivity_remedy(work: Computation, safe_periods: int, largest: float) -> str:
    last = (safe_periods + (not work.models.grid.censoring_first)) * work.models.grid.length
    remedies = [f"--at {last:.10g} or earlier"] if last else []
    if work.options.truncate_weights is None and largest > 1 / _LEAST_CHANCE:
        remedies.append("--truncate-weights, which trades variance for bias")
    return f"Consider {', or '.join(remedies)}." if remedies else "Leave such subjects out with --where."


def unweightable(work: Computation) -> np.ndarray:
    """Whether, by each period's end, some subjects could not have remained uncensored, as (groups, periods).

    Either the censoring model says so outright, or the weights of those who stay fall clearly short of the cohort.
    """
    grid, found = work.models.grid, []
    for group, sums in enumerate(work.sums):
        shortfall, squares = sums["shortfall"]
        short = (shortfall > _LARGEST_SHORTFALL * sums["subjects"][0]) & (shortfall > 3 * np.sqrt(squares))
        broken = np.logical_or.accumulate(short | (sums["rarest"][0] > 1 / _NO_CHANCE))
        broken = (broken if grid.censoring_first else np.append(False, broken[:-1])) & (sums["at_risk"][0] > 0)
        found.append(broken)
        if broken[work.at - 1].any():
            analytic = (
                ""
                if work.options.bootstrap
                else " Their analytic intervals would be too narrow, and are empty: use --bootstrap."
            )
            work.executor.journal.warn(
                f"Some subjects{work.cohort.in_group(group)} cannot remain uncensored to time "
                f"{(broken.argmax() + 1) * grid.length:g}, as when the study closes on late entrants, or else the "
                "censoring model is far off. From then on ipcw leaves them out, and aipcw rests on the event "
                f"model.{analytic}"
            )
    return np.array(found)


def monte_carlo(work: Computation) -> pd.DataFrame:
    journal, length = work.executor.journal, work.models.grid.length
    if work.draws == 1:
        journal.warn("With --draws 1 the Monte Carlo error cannot be measured. Use 2 or more.")
    elif (share := work.noise_share()) > 0.1:
        journal.warn(
            f"The Monte Carlo error is up to {share:.2f} of the standard error. For a tenth, use --draws "
            f"{min(np.ceil(work.draws * (share / 0.09) ** 2), limits.DRAWS):.0f}."
        )
    rows = [
        (method, work.cohort.groups[group], k * length, work.draws, errors[0, k - 1], length * errors[1, k - 1])
        for method in work.simulating
        for group, errors in enumerate(estimators.monte_carlo_errors(sums, method) for sums in work.sums)
        for k in work.at
    ]
    return pd.DataFrame(rows, columns=["method", "group", "time", "draws", "risk", "restricted_mean"])


def warn_of_curves(work: Computation) -> None:
    """Estimates that are empty, or forced to 1 by the order of events."""
    journal, length = work.executor.journal, work.models.grid.length
    for group, sums in enumerate(work.sums):
        if any(np.isnan(estimators.risk(sums, method)[0, work.at - 1]).any() for method in work.options.method):
            journal.warn(
                f"Follow-up{work.cohort.in_group(group)} ends by time {np.count_nonzero(sums['at_risk']) * length:g}; "
                "estimates beyond it are empty."
            )
        at_risk, ended, censored = sums["at_risk"][0], (sums["event"] + sums["competing"])[0], sums["lost"][0]
        certain = (at_risk > 0) & (ended == at_risk) & (np.diff(censored, prepend=0) > 0)
        if work.models.grid.censoring_first and certain[: work.at.max()].any():
            journal.warn(
                f"With --censoring-first, all who are left{work.cohort.in_group(group)} in period "
                f"{certain.argmax() + 1} have an event or are censored, so its hazard is 1. If some completed that "
                "period, list their status in --completed, or drop --censoring-first."
            )


def warn_of_lapses(work: Computation, risks: dict[str, Grouped]) -> None:
    """Curves that fall or leave [0, 1], and a `dr` that is far from aipcw."""
    journal, length, last = work.executor.journal, work.models.grid.length, work.at.max()
    spread = np.array([estimators.variances(s, "aipcw" if "aipcw" in risks else "km")[0] for s in work.sums])
    if "aipcw" in risks and (replicates := risks["aipcw"].replicates) is not None:
        spread = np.ma.masked_invalid(replicates).var(0).filled(np.nan)
    # Before the first events there is no spread, and one subject's share stands in.
    error = np.fmax(np.sqrt(spread.clip(0)), 1 / np.array(work.cohort.pools)[:, None])[:, :last]
    reported = np.isin(np.arange(last) + 1, work.at)

    def worst(excess: np.ndarray) -> tuple[int, int] | None:
        group, k = np.unravel_index(np.nan_to_num(excess).argmax(), excess.shape)
        return (int(group), int(k)) if excess[group, k] > 1 else None

    for method in (each for each in ("dr", "aipcw") if each in risks):
        risk = risks[method].value[:, :last]
        lapses = {
            "falls": (np.fmax.accumulate(risk, 1) - risk, _NOTABLE_LAPSE * error),
            "is outside [0, 1]": (np.maximum(-risk, risk - 1), np.where(reported, 1e-9, _NOTABLE_LAPSE * error)),
        }
        for lapse, (sizes, notable) in lapses.items():
            if cell := worst(sizes / notable):
                journal.warn(
                    f"The {method} risk {lapse} by {sizes[cell]:.2g} at time {(cell[1] + 1) * length:g}"
                    f"{work.cohort.in_group(cell[0])}, where the standard error is about {error[cell]:.2g}. It is not "
                    "forced to be monotone or within [0, 1]; check the weights and the models."
                )
    if "dr" in risks and "aipcw" not in risks:
        journal.note("dr is biased unless events are rare. To check it, add aipcw to --method.")
    elif "dr" in risks:
        dr, aipcw = (risks[method].value[:, :last] for method in ("dr", "aipcw"))
        if cell := worst(np.abs(dr - aipcw) / error * reported):
            journal.warn(
                f"dr is {100 * abs(dr - aipcw)[cell]:.2g} points {'above' if dr[cell] > aipcw[cell] else 'below'} "
                f"aipcw at time {(cell[1] + 1) * length:g}{work.cohort.in_group(cell[0])}, more than a standard "
                "error. dr is biased when events are common or the covariate model is wrong, even if the censoring "
                "model is right. Report aipcw."
            )
