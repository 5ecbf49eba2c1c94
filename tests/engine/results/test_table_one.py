"""--describe, against pandas."""

import numpy as np
import pandas as pd
import pytest
from support import LUNG, THERAPY, as_rows, assert_same, fixture, shuffled, simulated

from dr_engine import DataError, ate, cox, curve, emulate


def described(result, column, name, level=""):
    table = result.diagnostics["description"]
    return table[(table.column == column) & (table.level == level)][name].tolist()


def test_numbers_levels_and_missing_values(lung):
    options = LUNG | {"group": "sex", "at": 365, "bootstrap": 2}
    result = curve(shuffled(lung), describe="meal.cal,C(ph.ecog)", **options)
    assert_same(result, curve(lung, **options))
    meals = lung.groupby("sex")["meal.cal"]
    wanted = {"count": meals.count(), "missing": meals.size() - meals.count(), "mean": meals.mean(), "sd": meals.std()}
    for name, values in (wanted | {"median": meals.median(), "upper_quartile": meals.quantile(0.75)}).items():
        assert described(result, "meal.cal", name) == pytest.approx(values.tolist())
    assert described(result, "meal.cal", "difference")[1] == pytest.approx(
        meals.mean().diff()[2] / meals.var().mean() ** 0.5
    )
    shares = pd.crosstab(lung.sex, lung["ph.ecog"], normalize="index")[1]
    assert described(result, "ph.ecog", "mean", "1") == pytest.approx(shares.tolist())
    assert described(result, "ph.ecog", "difference", "1")[1] == pytest.approx(
        shares.diff()[2] / (shares * (1 - shares)).mean() ** 0.5
    )
    assert described(result, "ph.ecog", "count", "3") == [1, 0] and "Subjects 138 90" in " ".join(repr(result).split())


def test_weighted_by_the_treatment_model():
    data = fixture("melanoma").assign(id=lambda d: d.index, old=lambda d: np.where(d.age > 60, "yes", "no"))
    result = ate(data, treatment="a", covariates="age,logthick", at=1826, describe="logthick,old")
    balance = result.diagnostics["balance"].set_index("term").loc["logthick"]
    found = [described(result, "logthick", name)[1] for name in ("difference", "weighted_difference")]
    assert found == pytest.approx([balance.before, balance.after])
    rows = data.merge(result.weights().execute())
    shares = [np.average(own.old == "yes", weights=own.treatment_weight) for _, own in rows.groupby("a")]
    assert described(result, "old", "weighted_mean", "yes") == pytest.approx(shares)


def test_baseline_values_come_from_visits_or_first_rows():
    people, visits = simulated("therapy", 300).values()
    options = THERAPY | {"covariates": "x1,marker", "at": 3, "describe": "marker,x2"}
    result = emulate(people, visits=visits, **options)
    first = visits[visits["at"] == 0].merge(
        result.weights().execute().query("period == 1 and weight > 0")[["id", "weight"]]
    )
    assert described(result, "marker", "mean") == pytest.approx(first.groupby("drug").marker.mean().tolist())
    weighted = [np.average(own.marker, weights=own.weight) for _, own in first.groupby("drug")]
    assert described(result, "marker", "weighted_mean") == pytest.approx(weighted)
    rows = emulate(shuffled(as_rows(people, visits)), **options | {"visit_time": None, "start": "start"})
    pd.testing.assert_frame_equal(rows.diagnostics["description"], result.diagnostics["description"])


def test_frequencies_equal_repeated_rows(lung):
    lung, options = lung.assign(n=1 + lung.index % 4), LUNG | {"model": "age", "describe": "wt.loss,sex"}
    results = (
        cox(lung, weights="n", weight_type="frequency", **options),
        cox(lung.loc[lung.index.repeat(lung.n)], **options),
    )
    pd.testing.assert_frame_equal(*(result.diagnostics["description"] for result in results))


def test_under_min_cell_nothing_rests_on_few(lung):
    """One man has ph.ecog 3, and one has none. 67 women have a meal.cal, too few to put 20 beyond a quartile."""
    result = curve(lung, group="sex", describe="meal.cal,C(ph.ecog)", min_cell=20, **LUNG)
    assert np.isnan(described(result, "meal.cal", "lower_quartile")).tolist() == [False, True]
    assert described(result, "ph.ecog", "count", "[withheld 1]") == [pd.NA, 0]
    assert described(result, "ph.ecog", "mean", "1") == pytest.approx([80 / 140, 40 / 80], abs=5e-4)


def test_what_cannot_be_described_is_refused(lung):
    for column, message in (
        ("name", "limit of 50 levels"),
        ("ratio", "'ratio' is infinite"),
        ("agee", "Did you mean 'age'"),
    ):
        with pytest.raises(DataError, match=message):
            curve(lung.assign(name=lung.index.map("n{}".format), ratio=np.inf), describe=column, **LUNG)
