"""The check of the models' form, on cohorts in which the treatment does nothing."""

import numpy as np
import pandas as pd
import pytest
from support import THERAPY, assert_same, cells, simulated

from dr_engine import ate, emulate, estimate
from dr_engine.model_form import form_check
from dr_engine.model_form.scores import chi_square
from dr_engine.model_form.screening import screen
from validation.forms import FORMS
from validation.studies import cohort

OPTIONS = FORMS["curved"].options


def lacking(result):
    return [each for each in result.serious if each.startswith("The models lack")]


def covers_nothing(result):
    lower, upper = (cells(result, "risk_difference", end)[-1] for end in ("lower", "upper"))
    return lower < 0 < upper


@pytest.mark.parametrize(
    ("name", "analyse", "term"), [("curved", ate, "rcs(a, 5)"), ("product", emulate, "a:b")], ids=["ate", "emulate"]
)
def test_the_term_is_named_and_adding_it_mends_the_answer(name, analyse, term):
    people = cohort(name, 10_000, 1)["subjects"]
    wrong, mended = analyse(people, **OPTIONS), analyse(people, **OPTIONS | {"covariates": f"a,b,c,d,{term}"})
    (warning,) = lacking(wrong)
    assert f"lack {term}," in warning and "Use `adapt=True`, or add it to every model" in warning
    assert not covers_nothing(wrong) and covers_nothing(mended) and not mended.serious
    foreseen = float(warning.split("about ")[1].split()[0])
    moved = cells(wrong, "risk_difference")[-1] - cells(mended, "risk_difference")[-1]
    assert foreseen == pytest.approx(moved / cells(wrong, "risk_difference", "std_error")[-1], rel=0.35)


def test_it_changes_no_estimate_and_can_be_skipped():
    people = cohort("product", 3_000, 1)["subjects"]
    checked, skipped = (ate(people, **OPTIONS, no_check=skip) for skip in (False, True))
    assert_same(checked, skipped, 1e-12)  # threads add their sums in any order
    assert lacking(checked) and not skipped.warnings and "not checked" in skipped.to_text(details=True)
    assert "needs a doubly robust method" in ate(people, **OPTIONS, method="iptw").to_text(details=True)


@pytest.mark.parametrize(
    "right", [{"event_model": "trt + rcs(a, 5) + b"}, {"treatment_model": "I(a^2) + b"}], ids=["outcome", "weights"]
)
def test_one_side_that_is_right_is_enough(right):
    result = ate(cohort("curved", 10_000, 1)["subjects"], **OPTIONS, **right)
    assert not lacking(result) and covers_nothing(result)


def test_a_covariate_that_changes():
    form, data = FORMS["a marker's square"], cohort("a marker's square", 10_000, 1)
    (warning,) = lacking(emulate(data["subjects"], visits=data["visits"], **form.options))
    assert "lack rcs(marker, 5)," in warning


@pytest.mark.parametrize("method", ["aipcw", "tmle"])
def test_censoring_that_follows_a_curve(method):
    """Without censoring, the risk by 6 is the mean of 1 - (1 - hazard)^6."""
    generator, count = np.random.default_rng(3), 10_000
    x = generator.uniform(-2, 2, count)
    hazard = 1 / (1 + np.exp(3.5 - 0.6 * x**2))
    event, lost = generator.geometric(hazard), generator.geometric(1 / (1 + np.exp(3 - 0.6 * x**2)))
    people = {"time": np.minimum(event, lost), "status": 1 * (event <= lost), "x": x}
    options = {"data": pd.DataFrame(people), "covariates": "x", "at": 6, "method": method}
    wrong, adapted, truth = estimate(**options), estimate(**options, adapt=True), np.mean(1 - (1 - hazard) ** 6)
    assert "lack rcs(x, 5)," in lacking(wrong)[0] and cells(wrong, "risk", "upper") < truth
    assert cells(adapted, "risk", "lower") < truth < cells(adapted, "risk", "upper") and not adapted.warnings


def test_a_product_is_found_among_many_covariates():
    """It has no main effects, and 780 pairs are too many to test exactly."""
    people = cohort("product", 6_000, 2)["subjects"]
    noise = dict(zip((f"n{j}" for j in range(36)), np.random.default_rng(1).normal(size=(36, 6_000)), strict=True))
    assert "lack a:b" in lacking(ate(people.assign(**noise), **OPTIONS | {"covariates": [*noise, *"dcab"]}))[0]


@pytest.mark.slow
@pytest.mark.parametrize("analyse", [ate, emulate])
def test_a_sample_of_a_large_cohort_foresees_the_whole_bias(analyse):
    result = analyse(cohort("product", 400_000, 1)["subjects"], **OPTIONS)
    foreseen = float(lacking(result)[0].split("about ")[1].split()[0])
    bias = cells(result, "risk_difference")[-1] / cells(result, "risk_difference", "std_error")[-1]
    assert foreseen == pytest.approx(bias, rel=0.35)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("subjects", "options"),
    [(3_000, {"trials": 12}), (3_000, {"weights": "w", "weight_type": "sampling"}), (40_000, {})],
    ids=["people recur in trials", "sampling weights", "rows are sampled"],
)
def test_under_right_models_a_chi_square_is_about_its_degrees_of_freedom(subjects, options, monkeypatch):
    found = []

    def watched(fits, candidates):
        screened = screen(fits, candidates)
        found.extend(chi_square(own.standardised(each)) for own in screened.values() for each in candidates)
        return screened

    monkeypatch.setattr(form_check, "screen", watched)
    people, visits = simulated("therapy", subjects).values()
    result = emulate(people.assign(w=1 + 9 * (people.id % 5 == 0)), visits=visits, **THERAPY, at=12, **options)
    statistic, degrees = np.sum(found, 0)
    assert degrees > 150 and 0.75 < statistic / degrees < 1.3 and not lacking(result)
