"""The exported weights come from SQL, and those of the estimates from a kernel. Both must give the same curve."""

import numpy as np
import pandas as pd
import pytest
from support import DATED, THERAPY, cells, said, simulated, treated_and_referred

from dr_engine import emulate, estimate

DATA = treated_and_referred(1_500)
PEOPLE = DATA["subjects"].assign(n=lambda d: 1 + d.id % 3, arm=lambda d: d.id % 2)
STRATEGIES = ["never: drug == 0", "as usual: true"]
OPTIONS = {"visits": DATA["visits"], **DATED, "at": 540, "method": "ipcw", "no_check": True}


def weighted_risks(rows, weight):
    weight = rows[weight] * rows.get("case_weight", 1)
    risks = []
    for _, group in rows.groupby("group", dropna=False):
        n, y, d = (np.bincount(group.period - 1, weight[group.index] * x) for x in (1, group.event, group.competing))
        risks.append(np.append(1, np.cumprod(1 - (y + d) / n)[:-1]) @ (y / n))
    return risks


@pytest.mark.parametrize(
    "design",
    [{}, {"censoring_first": True, "truncate_weights": 0.95}, {"weights": "n", "weight_type": "sampling"}],
    ids=str,
)
def test_in_estimate(design):
    options = {name: value for name, value in OPTIONS.items() if name != "treatment"}
    result = estimate(PEOPLE, **options, group="arm", **design)
    assert any("leave late" in note for note in result.notes)
    risks = weighted_risks(result.weights().execute(), "censoring_weight")
    assert cells(result, "risk") == pytest.approx(risks, abs=1e-10)


@pytest.mark.parametrize(
    "design",
    [
        {},
        {"truncate_weights": 0.95, "weights": "n", "weight_type": "frequency"},
        {"trials": 2, "censoring_first": True},
    ],
    ids=str,
)
def test_in_emulate(design):
    result = emulate(PEOPLE, **OPTIONS, strategy=STRATEGIES, **design)
    risks = weighted_risks(result.weights().execute(), "weight")
    assert sorted(cells(result, "risk")) == pytest.approx(sorted(risks), abs=1e-10)


def test_in_another_population():
    people, visits = simulated("therapy", 500).values()
    result = emulate(people, visits=visits, **THERAPY, at=4, method="ipcw", overlap=True, no_check=True)
    risks = weighted_risks(result.weights().execute(), "weight")
    assert sorted(cells(result, "risk")) == pytest.approx(sorted(risks), abs=1e-10)


def test_a_name_that_promises_another_format_is_pointed_out(tmp_path):
    for name, is_warned in (("weights.csv", True), ("weights.parquet", False)):
        result = emulate(PEOPLE, **OPTIONS, strategy=STRATEGIES, weights_output=tmp_path / name)
        assert bool(said(result, "holds Parquet")) == is_warned and len(pd.read_parquet(tmp_path / name))
