"""The log-rank test, with the hypergeometric variance that is exact on tied times."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from dr_engine.curves.risk_table import risk_table
from dr_engine.inference.newton import inverse
from dr_engine.inference.product_limit import ratio


def logrank(
    counts: pd.DataFrame, strata: Sequence[str], groups: int, endings: int, events: list[int]
) -> tuple[float, int, np.ndarray, np.ndarray]:
    """The chi-square statistic, its degrees of freedom, and each group's observed and expected events."""
    observed, expected, covariance = np.zeros(groups), np.zeros(groups), np.zeros((groups, groups))
    for _, stratum in counts.groupby(list(strata)) if strata else [(None, counts)]:
        times = np.unique(stratum.tied)
        failing = np.isin(times, stratum.tied[stratum.ending.isin(events)])
        at_risk, failed = np.zeros((2, groups, failing.sum()))
        for group, rows in stratum.groupby("group"):
            table = risk_table(rows, times, endings)
            at_risk[group], failed[group] = table.at_risk[failing], table.events(events)[failing]
        size, deaths = at_risk.sum(0), failed.sum(0)
        share = ratio(at_risk, size)
        spread = share * ratio(deaths * (size - deaths), size - 1)
        observed += failed.sum(1)
        expected += share @ deaths
        covariance += np.diag(spread.sum(1)) - spread @ share.T
    inverted, redundant = inverse(covariance)
    degrees, excess = int((~redundant).sum()), observed - expected
    return float(excess @ inverted @ excess) if degrees else np.nan, degrees, observed, expected
