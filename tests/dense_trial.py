"""A target trial written out row by row, with a regression for every period and horizon.

Nothing here imports dr_engine. Every model has a linear time effect, and follow-up is in whole periods.
"""

import numpy as np
import pandas as pd
from dense import logistic


def person_periods(subjects, visits, periods):
    """From a visit at the start of every period. `previous` is the last period's drug, and 0 before the first."""
    rows = visits.merge(subjects, on="id").assign(period=lambda d: d["at"] + 1).sort_values(["id", "period"])
    rows = rows.assign(previous=rows.groupby("id").drug.shift(fill_value=0), first=~rows.id.duplicated(), unit=rows.id)
    ends, rows = rows.period == rows.time, rows.assign(late=False)
    return rows.assign(ending=rows.status.where(ends, -1))[rows.period <= periods]


def person_trials(rows, trials, periods, eligible, washout=None):
    """The expansion: a copy of a subject's later rows for each trial that it enters. `eligible` marks rows."""
    untreated = rows.groupby("id").previous.cummax() == 0
    if washout is not None:
        untreated = sum(rows.groupby("id").drug.shift(n + 1, fill_value=0) for n in range(washout)) == 0
    starts = rows[(rows.period <= trials) & untreated & eligible]
    units = pd.DataFrame({"id": starts.id, "trial": starts.period, "unit": range(len(starts))})
    rows = rows.drop(columns="unit").merge(units, on="id").assign(period=lambda d: d.period - d.trial + 1)
    return rows[rows.period.between(1, periods)].sort_values(["unit", "period"])


def clones(rows, allows, levels):
    """The rows that arrive under the strategy `allows(rows, level)`. `given` is the drug, or the level it should be."""
    allowed = np.column_stack([np.broadcast_to(allows(rows, level), len(rows)) for level in range(levels)])
    rows = rows.assign(bound=allowed.sum(1) == 1, target=allowed.argmax(1))
    rows["deviates"] = rows.bound & (rows.drug != rows.target) & ~rows.late
    rows = rows[rows.groupby("unit").deviates.cumsum() - rows.deviates == 0]
    return rows.assign(given=rows.target.where(rows.bound, rows.drug)).reset_index(drop=True)


def _independent(design):
    kept = []
    for j in range(design.shape[1]):
        if np.linalg.matrix_rank(design[:, [*kept, j]]) > len(kept):
            kept.append(j)
    return kept


def _chance(design, outcome, where):
    outcome, where = np.asarray(outcome) * 1.0, np.asarray(where)
    if len(set(outcome[where])) < 2:
        return np.full(len(design), outcome[where].max(initial=0))
    design = design[:, _independent(design[where])]
    return 1 / (1 + np.exp(-design @ logistic(design[where], outcome[where])))


def with_models(rows, covariates, levels, censoring_first=False, cap=np.inf, late_terms=None):
    """The rows with W, V, h1 and h2, and the hazards' terms. Status 0 is censoring, 1 the event, and 2 competes.

    `late_terms` are those of leaving late, in the rows that are `new`.
    """
    periods, last_time = rows.period.max(), rows.time.max()
    base = np.column_stack([np.ones(len(rows)), rows.period, rows[covariates]])
    terms = np.column_stack([rows[covariates], *(rows.given == level for level in range(1, levels))]) * 1.0
    design, g = np.column_stack([base[:, :2], terms]), np.ones(len(rows))
    for (first, previous, target), own in rows[rows.bound].groupby(["first", "previous", "target"]):
        alike = rows.bound & (rows["first"] == first) & (rows.previous == previous) & ~rows.late
        g[own.index] = _chance(base, rows.drug == target, alike)[own.index]

    follows, mu = ~rows.deviates & ~rows.late, np.zeros(len(rows))
    if late_terms:
        new = rows.new & (rows.period > 1)
        mu = new.to_numpy() * _chance(np.column_stack([base[:, :2], rows[late_terms]]), rows.late, new)
    y, d = (follows & (rows.ending == code) for code in (1, 2))
    c = follows & (rows.ending == 0) & (rows.period < (last_time if censoring_first else periods))
    lam = _chance(design, c, follows if censoring_first else follows & ~y & ~d & (rows.period < periods))
    at_risk = follows & ~c if censoring_first else follows
    h1 = _chance(design, y, at_risk)
    h2 = (1 - h1) * _chance(design, d, at_risk & ~y)
    after = pd.Series(1 / (g * (1 - lam) * (1 - mu))).groupby(rows.unit).cumprod()
    goes = follows & ~y & ~d & ~c & (rows.period < periods)
    w, v = np.minimum(after if censoring_first else after * (1 - lam), cap) * at_risk, np.minimum(after, cap) * goes
    rows = rows.assign(
        c=c * 1, lam=lam * (rows.period < periods), mu=mu, arriving=after.groupby(rows.unit).shift(fill_value=1)
    )
    rows["following"] = pd.Series(1 / g).groupby(rows.unit).cumprod()
    return rows.assign(y=y * 1, d=d * 1, at_risk=at_risk, goes=goes, w=w, v=v, h1=h1, h2=h2), terms


def product_limit(rows, weight, horizon):
    sums = (
        rows.assign(n=weight, y=weight * rows.y, d=weight * rows.d).groupby("period")[["n", "y", "d"]].sum()[:horizon]
    )
    survival = (1 - (sums.y + sums.d) / sums.n).cumprod().shift(fill_value=1)
    return (survival * sums.y / sums.n).sum()


def variance_gain(rows, horizon, variance):
    """What heavy weights add to tmle's variance, with the product-limit's derivatives by differences."""
    own = rows[rows.at_risk & (rows.period <= horizon)]
    sums = own.assign(y=own.w * own.y, d=own.w * own.d, w2=own.w**2, n=1, excess=own.w**2 * (own.h1 - own.y))
    sums = sums.groupby("period")[["w", "y", "d", "w2", "n", "excess"]].sum()

    def risk(hazard):
        return ((1 - hazard - sums.d / sums.w).cumprod().shift(fill_value=1) * hazard).sum()

    slopes = np.array([risk(sums.y / sums.w + unit) - risk(sums.y / sums.w) for unit in np.eye(len(sums))])
    excess = ((slopes / sums.w) ** 2 * sums.excess).sum()
    return max(0, excess - variance / 2) / 2 if (sums.w**2 / sums.w2 < sums.n / 3).any() else 0.0


def _prediction(u, goes, outcome):
    kept = [0]
    for j in range(1, u.shape[1]):
        fitted = u[goes][:, kept] @ np.linalg.lstsq(u[goes][:, kept], u[goes, j])[0]
        if ((u[goes, j] - fitted) ** 2).sum() > 1e-10 * (u[goes, j] ** 2).sum():
            tried = u[:, [*kept, j]]
            leverage = ((tried @ np.linalg.inv(tried[goes].T @ tried[goes])) * tried).sum(1).mean()
            if leverage <= 0.1 + 1e-9:
                kept.append(j)
    return u[:, kept] @ np.linalg.lstsq(u[goes][:, kept], outcome)[0]


def sequential(rows, terms, horizon, targeted):
    """The risk, and each unit's influence. The rows are given their `m` and `q` for this horizon."""
    influence, q = pd.Series(0.0, rows.unit.unique()), None
    for k in range(horizon, 0, -1):
        now = rows[rows.period == k]
        goes, m = now.goes.to_numpy(), np.zeros(len(now))
        if k < horizon:
            m = _prediction(np.column_stack([np.ones(len(now)), now.h1, now.h2, terms[now.index]]), goes, q)
            m += targeted * np.average(q - m[goes], weights=now.v[goes])
            influence[now.unit[goes]] += now.v[goes].to_numpy() * (q - m[goes])
        q, z = (now.h1 + (1 - now.h1 - now.h2) * m).to_numpy(), (now.y + (1 - now.y - now.d) * m).to_numpy()
        q = q + targeted * np.average(z - q, weights=now.w)
        rows.loc[now.index, ["m", "q"]] = np.column_stack([m, q])
        influence[now.unit] += now.w.to_numpy() * (z - q)
    return q.mean(), (influence + q - q.mean()) / len(q)
