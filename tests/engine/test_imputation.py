"""--imputation, against Rubin's rules applied by hand to each data set's own result."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import THERAPY, assert_same, cells, fixture, shuffled, simulated

from dr_engine import DataError, OptionError, ate, cox, emulate
from dr_engine.inference.intervals import ChiSquare
from dr_engine.inference.rubin import pooled_test

PEOPLE = fixture("registry_months").reset_index(drop=True).assign(id=lambda d: d.index)
GONE = PEOPLE.id % 3 == 0
SETS = [
    PEOPLE.assign(x1=PEOPLE.x1.mask(GONE, np.random.default_rng(m).normal(size=len(GONE))), imp=m) for m in (1, 2, 3)
]
STACKED = shuffled(pd.concat(SETS))
ATE = {"treatment": "a", "covariates": "x1,x2", "at": 12, "method": "aiptw"}


def rubin(results, quantity, forwards=lambda x: x, slope=lambda x: 1):
    """The last row's mean, bounds and p-value on a scale, and the share of its variance from the imputation."""
    values, errors = (np.array([cells(each, quantity, c)[-1] for each in results]) for c in ("estimate", "std_error"))
    m, within, between = len(values), np.mean((errors * slope(values)) ** 2), np.var(forwards(values), ddof=1)
    total = within + (1 + 1 / m) * between
    t = stats.t((m - 1) * (1 + within / ((1 + 1 / m) * between)) ** 2, forwards(values).mean(), np.sqrt(total))
    return np.array([t.median(), *t.interval(0.95)]), 2 * min(t.cdf(0), t.sf(0)), 1 - within / total


def row(result, quantity):
    return [cells(result, quantity, column)[-1] for column in ("estimate", "lower", "upper")]


def test_each_estimate_is_pooled_on_its_own_scale():
    result, alone = ate(STACKED, **ATE, imputation="imp"), [ate(each, **ATE) for each in SETS]
    difference, p_value, share = rubin(alone, "risk_difference")
    assert row(result, "risk_difference") == pytest.approx(difference)
    assert cells(result, "risk_difference", "p_value") == pytest.approx(p_value)
    assert result.diagnostics["imputation"].query("quantity == 'risk_difference'").share_of_variance.item() == (
        pytest.approx(share)
    )
    assert row(result, "risk_ratio") == pytest.approx(np.exp(rubin(alone, "risk_ratio", np.log, np.reciprocal)[0]))
    risk = rubin(alone, "risk", lambda r: np.log(-np.log(1 - r)), lambda r: 1 / ((1 - r) * np.log(1 - r)))[0]
    assert row(result, "risk") == pytest.approx(1 - np.exp(-np.exp(risk)))
    assert "Rubin" in result.to_html() and "of the answer's variance" in " ".join(result.to_text().split())
    assert result.plots == alone[0].plots and not result.warnings


def test_cox_from_a_text_file_with_the_data_before_imputation(tmp_path):
    original = PEOPLE.assign(x1=PEOPLE.x1.mask(GONE), imp=0)
    pd.concat([original, STACKED]).rename(columns={"imp": ".imp"}).to_csv(tmp_path / "long.csv", index=False)
    alone = [cox(each, model="a + x1") for each in SETS]
    for missing in ("refuse", "drop"):
        result = cox(tmp_path / "long.csv", model="a + x1", imputation=".imp", missing=missing)
        assert row(result, "hazard_ratio") == pytest.approx(np.exp(rubin(alone, "coefficient")[0]))
        assert any("before imputation" in note for note in result.notes) and "covariance" not in result.diagnostics


def test_the_data_before_imputation_is_left_out_though_it_would_be_accepted():
    original = PEOPLE.assign(x1=PEOPLE.x1.mask(GONE), imp=0)
    options = {"model": "a + x2", "where": "x1 > 0", "imputation": "imp"}
    assert_same(cox(pd.concat([original, STACKED]), **options), cox(STACKED, **options))


def test_identical_sets_give_the_single_result():
    twice = pd.concat([PEOPLE.assign(imp="a"), PEOPLE.assign(imp="b")])
    assert_same(cox(twice, model="rcs(x1, 3) + a", imputation="imp"), cox(PEOPLE, model="rcs(x1, 3) + a"), 1e-6)


def test_chi_squares_by_hand():
    """The roots 2, 3 and 4 have variance 1, so r = 4/3. F = (29/3 / 2 - 2r) / (1 + r) = 13/14, on 2 and 3.0625."""
    found = pooled_test([ChiSquare(each, degrees=2) for each in (4, 9, 16)])
    assert [found.value, found.p_value] == pytest.approx([13 / 7, stats.f.sf(13 / 14, 2, 3.0625)])


@pytest.mark.slow
def test_imputed_visits_in_subgroups_with_a_bootstrap():
    people, visits = simulated("therapy", 1_200).values()
    noise = np.random.default_rng(1).normal(size=(2, len(visits)))
    sets = [visits.assign(marker=visits.marker + each / 2, imp=m) for m, each in enumerate(noise, 1)]
    options = THERAPY | {"covariates": "x1,marker", "at": 4, "time_effect": "linear", "by": "x3", "bootstrap": 5}
    result = emulate(people, visits=pd.concat(sets), imputation="imp", **options)
    alone = [emulate(people, visits=each, **options) for each in sets]
    assert row(result, "risk_difference") == pytest.approx(rubin(alone, "risk_difference")[0])
    assert set(result.weights().imputation.execute()) == {"1", "2"} and len(cells(result, "heterogeneity"))


@pytest.mark.slow
def test_the_first_set_chooses_the_terms_and_small_cells_stay_hidden():
    options = ATE | {"covariates": "x2", "candidates": "x*"}
    result = ate(STACKED, **options, imputation="imp", min_cell=10)
    assert result.diagnostics["formulas"].equals(ate(SETS[0], **options).diagnostics["formulas"])
    assert "imputation" not in result.diagnostics and np.isfinite(cells(result, "risk", "lower")).all()


def test_a_spline_needs_the_same_knots_and_the_remedy_works():
    with pytest.raises(DataError, match="other knots") as refusal:
        cox(STACKED, model="rcs(x1, 3)", imputation="imp")
    knots = str(refusal.value).split("such as ")[1].rstrip(".")
    assert np.isfinite(cells(cox(STACKED, model=f"rcs(x1, {knots})", imputation="imp"), "spline_hazard_ratio")).all()


@pytest.mark.parametrize(
    ("data", "options", "error", "words"),
    [
        (SETS[0], {}, DataError, "two or more"),
        (pd.concat([SETS[0], SETS[1].assign(imp=0)]), {}, DataError, "number the sets from 1"),
        (PEOPLE, {}, DataError, "no column 'imp'"),
        (STACKED.assign(imp=STACKED.imp.mask(STACKED.id == 3)), {}, DataError, "Give every row"),
        (STACKED.assign(imp=STACKED.id), {}, DataError, "limit of 200"),
        (STACKED, {"bands": True}, OptionError, "cannot be combined"),
    ],
)
def test_refusals(data, options, error, words):
    with pytest.raises(error, match=words):
        ate(data, **ATE, **options, imputation="imp")
