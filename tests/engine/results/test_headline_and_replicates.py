"""The answer as numbers, and the bootstrap's replicates."""

import pickle

import numpy as np
import pandas as pd
import pytest
from support import LABELS, LUNG, every_analysis, fixture, flat

import dr_engine
from dr_engine import OptionError, ate, cox, curve

# In group 0 one of four has the event by time 2, and in group 1 two of four.
EIGHT = pd.DataFrame({"time": [1, 3, 4, 5, 1, 2, 4, 5], "status": [1, 0, 1, 0, 1, 1, 0, 0], "g": [0] * 4 + [1] * 4})


def test_the_headline_has_each_group_and_its_contrasts_at_the_answers_time():
    result = curve(EIGHT, group="g", at=[1, 2])
    headline = result.headline
    assert list(headline) == list(result.table) and set(headline.time) == {2} and set(headline.method) == {"km"}
    found = dict(zip(zip(headline.quantity, headline.group, strict=True), headline.estimate, strict=True))
    expected = {("survival", "0"): 0.75, ("survival", "1"): 0.5, ("risk_difference", "1 vs 0"): 0.25}
    assert found == pytest.approx(expected | {("risk_ratio", "1 vs 0"): 2})
    assert len(headline.merge(result.table)) == 4


def test_that_of_a_regression_is_its_hazard_ratios_in_each_subgroup(lung):
    result = cox(lung, model="ph.ecog + rcs(age, 3)", by="sex", missing="drop", **LUNG)
    headline = result.headline
    assert list(zip(headline.term, headline.subgroup, strict=True)) == [("ph.ecog", "1"), ("ph.ecog", "2")]
    assert set(headline.quantity) == {"hazard_ratio"} and len(headline.merge(result.table)) == 2


def test_there_is_none_where_the_sentence_gives_no_answer():
    melanoma = fixture("melanoma").assign(copy=lambda d: d.a)
    alone = pd.DataFrame({"time": [1] * 8 + [2] * 30 + [9], "status": [1] * 8 + [0] * 31})
    results = [curve(alone, at=8), ate(melanoma, treatment="a", covariates="age", at=1826)]
    assert ["no reliable answer" in str(result) for result in results] == [True, False]
    assert [result.headline.empty for result in results] == [True, False]


def assert_behind_the_intervals(result, count):
    """With 19 replicates, the 90% percentile interval runs from the least to the greatest."""
    keys, replicates = [*LABELS, "time", *{"subgroup"} & set(result.table)], result.replicates()
    found = replicates.groupby(keys, dropna=False).estimate.agg(["min", "max", "count", "size"]).reset_index()
    both = result.table.merge(found, on=keys)
    whole = both[both["count"] == count]
    assert len(both) == len(found) and set(both["size"]) == {count} and len(whole)
    np.testing.assert_allclose(whole[["lower", "upper"]], whole[["min", "max"]], atol=1e-9)
    assert len(result.headline.dropna(subset="lower").merge(found, on=keys)) == result.headline.lower.count() > 0


@pytest.mark.parametrize("name", ["estimate", "curve", "cox", "ate", "landmark", "emulate"])
def test_the_replicates_are_those_behind_the_intervals(name):
    analysis, data, options = every_analysis()[name]
    assert_behind_the_intervals(getattr(dr_engine, analysis)(data, **options, bootstrap=19, level=0.9), 19)


def test_replicates_of_one_number_share_their_resample_and_keep_their_part(lung):
    result = curve(lung.assign(old=lung.age > 62), group="sex", by="old", at=365, bootstrap=19, level=0.9, **LUNG)
    assert_behind_the_intervals(pickle.loads(pickle.dumps(result)), 19)
    wide = (
        result.replicates()
        .pivot(index=["subgroup", "replicate"], columns=["method", "quantity", "group"], values="estimate")
        .km
    )
    assert wide.risk_difference["2 vs 1"].to_numpy() == pytest.approx(wide.risk["2"] - wide.risk["1"])

    stacked = pd.concat([lung.assign(imp=i, age=lung.age + i * lung.sex) for i in (1, 2)])
    replicates = cox(stacked, model="age", imputation="imp", bootstrap=5, **LUNG).replicates()
    assert replicates.query("quantity == 'coefficient'").groupby("imputation").size().to_dict() == {"1": 5, "2": 5}


def test_replicates_are_refused_without_a_bootstrap_and_not_kept_under_min_cell(lung):
    with pytest.raises(OptionError, match="`bootstrap=200`"):
        curve(lung, at=365, **LUNG).replicates()
    protected = curve(lung, at=365, bootstrap=5, min_cell=5, **LUNG)
    with pytest.raises(OptionError, match="`min_cell=` forbids"):
        protected.replicates()
    assert b"Replicates" not in pickle.dumps(protected)


def test_the_headline_has_no_number_that_the_sentence_withholds(lung):
    separated = cox(lung.assign(spared=1 * (lung.status == 1)), model="age + spared", **LUNG)
    assert "not available" in flat(separated) and list(separated.headline.estimate.isna()) == [False, True]
    assert curve(lung, group="sex", at=5_000, **LUNG).headline.empty
