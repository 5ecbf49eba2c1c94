"""The methods written out naively, with dense arrays and loops, to check the engine against.

Nothing here imports dr_engine. Every function takes case weights, so that it can be nudged.
"""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.optimize import brentq, root


def logistic(design, outcome, weights=None):
    return sm.GLM(outcome, design, sm.families.Binomial(), var_weights=weights).fit(tol=1e-13).params


def solve(equations, width):
    found = root(equations, np.zeros(width), tol=1e-14).x
    assert np.abs(equations(found)).max() < 1e-10
    return found


def cox(x, time, event, weights, at_risk, efron=False):
    """Coefficients, event times and baseline jumps. `at_risk(t)` is the risk set."""
    times = np.unique(time[event])
    sets = [(at_risk(t), event & (time == t)) for t in times]

    def score(beta):
        r, total = weights * np.exp(x @ beta), (weights * event) @ x
        for present, failing in sets:
            for j in range(failing.sum()):
                share = r * (present - efron * failing * j / failing.sum())
                total = total - weights[failing].mean() * (share @ x) / share.sum()
        return total

    beta = solve(score, x.shape[1])
    r = weights * np.exp(x @ beta)
    return beta, times, np.array([weights[failing].sum() / r[present].sum() for present, failing in sets])


def ate(data, covariates, tau, weights, efron=False, cause=1, population=None, cap=np.inf):
    """Risks as (gformula, iptw, aiptw) x levels, with treatment + covariates in every Cox model.

    `population` gives the tilt and the membership from the chances and the levels received.
    """
    time, status, a = data.time.to_numpy(), data.status.to_numpy(), data.a.to_numpy()
    w, levels, grid = data[covariates].to_numpy(), np.unique(a), np.unique(time[time <= tau])

    def design(treatment):
        return np.column_stack([treatment[:, None] == levels[1:], w])

    fits = {
        code: cox(
            design(a),
            time,
            status == code,
            weights,
            lambda t, c=code: (time > t) | ((time == t) & ((status == 0) | (c > 0))),
            efron,
        )
        for code in np.unique(status)
    }

    def jumps(code, treatment):
        beta, times, baseline = fits[code]
        return np.outer(np.exp(design(treatment) @ beta), pd.Series(baseline, times).reindex(grid, fill_value=0))

    ones = np.column_stack([np.ones(len(a)), w])

    def chances(gamma):
        odds = np.column_stack([np.ones(len(a)), np.exp(ones @ gamma.reshape(ones.shape[1], -1))])
        return odds / odds.sum(1, keepdims=True)

    received = a[:, None] == levels
    e = chances(
        solve(
            lambda g: ((ones.T * weights) @ (received - chances(g))[:, 1:]).ravel(), ones.shape[1] * (len(levels) - 1)
        )
    )
    lam = jumps(0, a)
    in_set = ((time[:, None] > grid) | ((time[:, None] == grid) & (status == 0)[:, None])) & (grid < tau)
    g = np.cumprod(1 - lam * in_set, 1)
    y = ((time <= tau) & (status == cause)) / g[:, -1]
    tilt, members = population(e, received) if population else (1, np.ones(len(a)))
    risks = []
    for j, level in enumerate(levels):
        everyone = np.full(len(a), level)
        s = np.cumprod(1 - sum(jumps(code, everyone) for code in fits if code), 1)
        f = np.cumsum(np.column_stack([np.ones(len(a)), s[:, :-1]]) * jumps(cause, everyone), 1)
        martingale = in_set * (((time[:, None] == grid) & (status == 0)[:, None]) - lam)
        aug, iw = ((f[:, -1:] - f) / (s * g) * martingale).sum(1), received[:, j] * tilt / e[:, j]
        capped, modelled = np.minimum(iw, cap), members * f[:, -1]
        terms = modelled, capped * y * (weights @ iw) / (weights @ capped), capped * (y + aug - f[:, -1]) + modelled
        risks.append([weights @ each / (weights @ members) for each in terms])
    return np.array(risks).T


def truncated(z, time, window, weights, a0):
    """The IPW-SA coefficients, with Breslow's ties."""
    apart = time < window
    hazard = {
        u: weights[apart & (window == u)].sum() / weights[(time < u) & (u <= window)].sum()
        for u in np.unique(window[apart])
    }
    chance = np.array([np.exp(-sum(h for u, h in hazard.items() if u <= x)) for x in time])

    def equations(beta):
        r = np.exp(z @ beta)
        m = weights * r / chance * ((time >= time[:, None]) + a0**r / (1 - a0**r))
        return weights @ (z - m @ z / m.sum(1, keepdims=True))

    return solve(equations, z.shape[1])


def discrete(data, periods, reasons=((0,),), censoring_first=False, cap=np.inf):
    """ipcw, gformula, dr and aipcw at the last period, with every model logistic in 1, k and baseline x."""
    n, k = len(data), np.arange(1, periods + 1)
    time, status = data.time.to_numpy()[:, None], data.status.to_numpy()[:, None]
    design = np.stack(np.broadcast_arrays(1.0, k, data.x.to_numpy()[:, None]), -1)
    rows, ends = time >= k, time == k
    censored_codes = [code for reason in reasons for code in reason]
    c = ends & np.isin(status, censored_codes) & (time < data.time.max() if censoring_first else k < periods)
    y, other = ends & (status == 1), ends & ~np.isin(status, [1, *censored_codes])

    def fitted(outcome, where):
        if not outcome[where].any():
            return np.zeros((n, periods))
        return 1 / (1 + np.exp(-design @ logistic(design[where], outcome[where] * 1.0)))

    summed = rows if censoring_first else rows & ~y & ~other & (k < periods)
    stay, left = np.ones((n, periods)), summed
    for reason in reasons:
        outcome = c & np.isin(status, reason)
        stay, left = stay * (1 - fitted(outcome, left)), left & ~outcome
    pi = np.maximum(np.cumprod(stay, 1), 1 / cap)
    before = np.column_stack([np.ones(n), pi[:, :-1]])
    lam, weight = 1 - pi / before, 1 / (pi if censoring_first else before)
    at_risk = rows & ~c if censoring_first else rows
    h1 = fitted(y, at_risk)
    h2 = (1 - h1) * fitted(other, at_risk & ~y)

    def risk(first, second):
        alive = np.cumprod(1 - first - second, -1)
        return (first * alive / (1 - first - second)).sum(-1)

    lost = c.any(1, keepdims=True) & ~at_risk
    q = np.column_stack(
        [risk(h1[:, j + (not censoring_first) :], h2[:, j + (not censoring_first) :]) for j in range(periods)]
    )
    return {
        "ipcw": risk(*((weight * each).sum(0) / (weight * at_risk).sum(0) for each in (y, other))),
        "gformula": risk(h1, h2).mean(),
        "dr": risk(
            *(
                (at_risk * (weight * (o - h) + h) + lost * h).sum(0) / (at_risk | lost).sum(0)
                for o, h in ((y, h1), (other, h2))
            )
        ),
        "aipcw": (weight * y + summed * (c - lam) / pi * q).sum(1).mean(),
    }


def smart(rows, state, at, informative=(2,), case_weights=None):
    """SmartKM from (start, time] rows with id, score, status and region, one row per sojourn.

    `case_weights` is (variants, ids), and leaves the censoring curves alone.
    """
    rows = rows.assign(length=rows.time - rows.start)
    curves = {}
    for key, same in rows.groupby(["score", "region"]):
        curves[key] = [
            (
                s,
                1
                - ((same.length == s) & (same.status == code)).sum()
                / ((same.length > s) | ((same.length == s) & (same.status != 1))).sum(),
            )
            for code in informative
            for s in same.length[same.status == code].unique()
        ]

    def k(sojourn, length, full):
        return np.prod(
            [drop for s, drop in curves[sojourn.score, sojourn.region] if s < length or (full and s == length)]
        )

    paths = []
    for _, subject in rows.groupby("id"):
        if (subject.score == state).any():
            first = subject.start[subject.score == state].min()
            paths.append((first, list(subject[subject.start >= first].itertuples())))
    survival = 1.0
    for t in sorted(
        {path[-1].time - first for first, path in paths if path[-1].status == 1 and path[-1].time - first <= at}
    ):
        failing = total = 0.0
        for first, path in paths:
            if path[-1].time - first >= t:
                factors = [
                    k(s, s.length, True) if s.time < first + t else k(s, first + t - s.start, False)
                    for s in path
                    if s.start < first + t
                ]
                weight = (1 if case_weights is None else case_weights[:, path[0].id]) / np.prod(factors)
                total += weight
                failing += (path[-1].status == 1 and path[-1].time - first == t) * weight
        survival *= 1 - failing / total
    return survival


def log_hazard_ratio(risk, competing):
    """Of a trial with these curves, each (2 arms, periods), from its partial likelihood with Breslow's ties."""
    events = np.diff(risk, prepend=0)
    at_risk = 1 - np.column_stack([[0, 0], (risk + competing)[:, :-1]])

    def score(b):
        return events[1].sum() - (events.sum(0) * at_risk[1] * np.exp(b) / (at_risk[0] + at_risk[1] * np.exp(b))).sum()

    return brentq(score, -5, 5, xtol=1e-14)
