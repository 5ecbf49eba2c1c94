"""--by, against separate runs."""

import duckdb
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import LUNG, NUMBERS, cells, every_analysis, said

import dr_engine
from dr_engine import DataError, EstimationError, OptionError, ate, cox, curve

ANALYSES = every_analysis()


@pytest.mark.parametrize("name", ["estimate", "curve", "fine-gray", "ate", "landmark", "trials", "late-leavers"])
@pytest.mark.slow
def test_a_subgroup_equals_its_own_run(name):
    analysis, data, options = ANALYSES[name]
    data, options = (
        data.assign(half=np.where(data.index % 7 < 3, "x", "y")),
        options | {"bootstrap": 2 * (name in ("curve", "ate"))},
    )
    analyse = getattr(dr_engine, analysis)
    result, alone = analyse(data, by="half", **options), analyse(data, where='half == "y"', **options)
    own = result.table.query("subgroup == 'y'").reset_index(drop=True)
    pd.testing.assert_frame_equal(own.drop(columns="subgroup"), alone.table, rtol=1e-6)
    assert list(result.table)[-1] == "subgroup" and result.plots[0] == "subgroups"
    assert "test of heterogeneity gives p" in " ".join(repr(result).split())
    assert result.sql.count("Count the rows by group and status") == alone.sql.count(
        "Count the rows by group and status"
    )
    assert ("share clusters" in " ".join(result.warnings)) == ("cluster" in options)


def test_heterogeneity_is_the_wald_test_of_the_interaction(lung):
    by, joint = cox(lung, model="age", by="sex", **LUNG), cox(lung, model="age + age:sex + strata(sex)", **LUNG)
    assert cells(by, "heterogeneity", "p_value") == pytest.approx(cells(joint, "coefficient", "p_value")[1])
    three = curve(lung.assign(third=lung.index % 3), group="sex", at=365, by="third", **LUNG)
    value, weight = cells(three, "risk_difference"), cells(three, "risk_difference", "std_error") ** -2
    q = weight @ value**2 - (weight @ value) ** 2 / weight.sum()
    assert [cells(three, "heterogeneity", c)[0] for c in ("estimate", "p_value")] == pytest.approx(
        [q, stats.chi2.sf(q, 2)]
    )
    points = three.plot().axes[0].lines[0].get_xdata()
    assert points[1:] == pytest.approx(100 * value)


def test_a_subgroup_without_an_estimate_is_reported_and_the_rest_go_on(lung):
    data = lung.assign(part=np.where((lung.status == 1) & (lung.index < 150), "alive", lung.sex))
    result = cox(data, model="age", by="part", **LUNG)
    assert set(result.table.subgroup) == {"1", "2", ""} and said(result, "Where part is alive: there are no estimates")
    with pytest.raises(EstimationError, match="no events"):
        cox(lung.assign(status=0), model="age", by="sex")
    lacking = lung.assign(
        band=np.where(lung.sex == 1, np.array(list("abc"))[lung.index % 3], np.array(list("bc"))[lung.index % 2])
    )
    assert said(cox(lacking, model="band", by="sex", **LUNG), "In subgroup 2, a factor has another reference level")
    chosen = cox(lacking, model='C(band, ref="b")', by="sex", **LUNG)
    assert cells(chosen, "heterogeneity", "term").tolist() == ["band[c]"] and not said(chosen, "reference")


def test_a_subgroup_that_lacks_the_reference_says_so(lung):
    data = lung.assign(arm=np.where(lung.sex == 1, lung.index % 3, 1 + lung.index % 2))
    options = LUNG | {"group": "arm", "by": "sex", "at": 365}
    result = curve(data, **options)
    assert said(result, "different reference groups") and "Against" in repr(result)
    assert not curve(data, reference=1, **options).warnings


def test_the_column_is_checked(lung):
    with pytest.raises(DataError, match="'ph.ecog' has missing values"):
        curve(lung, by="ph.ecog", **LUNG)
    with pytest.raises(DataError, match="limit of 50 subgroups"):
        curve(lung, by="time", **LUNG)
    with pytest.raises(OptionError, match="name the same column"):
        curve(lung, by="sex", group="sex", **LUNG)


def test_tables_weights_and_csv_have_the_subgroup(lung, tmp_path):
    data = lung.assign(arm=lung.index % 2, part=lung.sex.map({1: "=1+1", 2: "it's"}))
    with duckdb.connect(tmp_path / "a.duckdb") as connection:
        connection.register("data", data).execute("CREATE TABLE lung AS FROM data")
    options = LUNG | {"table": "lung", "treatment": "arm", "at": 365, "output_table": "out"}
    result = ate(tmp_path / "a.duckdb", by="part", weights_table="w", **options)
    with duckdb.connect(tmp_path / "a.duckdb") as connection:
        stored, weights = connection.table("out").df(), connection.table("w").df()
    np.testing.assert_allclose(stored[NUMBERS], result.table[NUMBERS])
    assert weights.subgroup.value_counts().to_dict() == {"=1+1": 138, "it's": 90} and ",'=1+1\n" in result.to_csv()
    ate(tmp_path / "a.duckdb", **options | {"output_table": "plain"})
    with pytest.raises(DataError, match="has no column subgroup"):
        ate(tmp_path / "a.duckdb", by="part", if_exists="append", **options | {"output_table": "plain"})


def test_ratios_close_to_one_still_have_a_scale(lung):
    axes = dr_engine.cox(lung, model="age", by="sex", cause=2, censored=1).plot().axes[0]
    low, high = axes.get_xlim()
    assert sum(low <= tick <= high for tick in axes.get_xticks()) >= 3
