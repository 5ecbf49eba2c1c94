"""--cluster in `landmark`."""

import dense
import numpy as np
import pandas as pd
import pytest
from support import as_rows, assert_same, cells, said, shuffled, simulated

from dr_engine import OptionError, curve, landmark

ROWS = as_rows(*simulated("waitlist", 250).values()).assign(region=0, site=lambda d: d.id % 40)
OPTIONS = {"state": "score", "informative": 2, "start": "start", "at": [10, 30]}


def test_the_variance_is_that_of_nudged_weights():
    result, state = landmark(ROWS, cluster="site", **OPTIONS), ROWS.score.max()
    nudges = 1 + 1e-5 * np.vstack([np.eye(40), -np.eye(40)])[:, np.arange(250) % 40]
    starters = ROWS.id[(ROWS.start == 0) & (ROWS.score == state)]
    for method, counted in (("smart", 1), ("ipcw", np.isin(np.arange(250), starters) + 1e-15)):
        up, down = np.split(
            np.array([dense.smart(ROWS, state, t, case_weights=nudges * counted) for t in (10, 30)]), 2, 1
        )
        found = cells(result, "survival", "std_error", method=method, group=f"{state:g}")
        assert found == pytest.approx(np.linalg.norm(up - down, axis=1) / 2e-5, rel=1e-6)
    plain = curve(ROWS[ROWS.id.isin(starters)], start="start", censored=[0, 2], cluster="site", at=[10, 30])
    found = cells(result, "survival", "std_error", method="km", group=f"{state:g}")
    assert found == pytest.approx(cells(plain, "survival", "std_error"))


@pytest.mark.parametrize("bootstrap", [0, 3])
def test_a_copy_of_everyone_adds_no_information(bootstrap):
    twice, options = (
        pd.concat([ROWS, ROWS.assign(id=-1 - ROWS.id)]),
        OPTIONS | {"cluster": "site", "bootstrap": bootstrap},
    )
    wanted = cells(landmark(ROWS, **options), "survival", "upper")
    assert cells(landmark(twice, **options), "survival", "upper") == pytest.approx(wanted, nan_ok=True)


def test_row_order_and_batches_change_nothing(monkeypatch):
    whole = landmark(ROWS, cluster="site", **OPTIONS)
    monkeypatch.setattr("dr_engine.analyses.landmark.state_risk_sets._ROWS_IN_HAND", 1)
    monkeypatch.setattr("dr_engine.analyses.landmark.smart_by_cluster._BLOCK_NUMBERS", 50)
    assert_same(landmark(shuffled(ROWS), cluster="site", **OPTIONS), whole)


@pytest.mark.parametrize("bootstrap", [0, 10])
def test_a_state_in_one_cluster_has_no_interval(bootstrap):
    state = ROWS.score.max()
    starters = ROWS.id[(ROWS.start == 0) & (ROWS.score == state)]
    data = ROWS.assign(site=ROWS.site.mask(ROWS.id.isin(starters), 0))
    result = landmark(data, cluster="site", method="smart,km,cox", bootstrap=bootstrap, **OPTIONS)
    assert said(result, f"km rests on one in state {state:g}")
    own = result.table[result.table.group.str.startswith(f"{state:g}") & (result.table.quantity != "at_risk")]
    assert own.lower.isna().tolist() == (own.method != "smart").tolist()


def test_clusters_need_times():
    with pytest.raises(OptionError, match="`cluster=` needs `at="):
        landmark(ROWS, cluster="site", **OPTIONS | {"at": None})
