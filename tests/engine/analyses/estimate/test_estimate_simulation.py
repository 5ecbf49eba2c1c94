"""`estimate`: what is simulated for a time-varying column, and what is said when that goes wrong."""

import numpy as np
import pandas as pd
import pytest
from support import PBC, advised, assert_same, cells, labs, said

from dr_engine import EstimationError, FormulaError, estimate

TRUE_RISK = 1 - 0.89**4
PEOPLE, VISITS = labs()


def with_column(expression):
    return VISITS | {"visits": VISITS["visits"].eval(f"made = {expression}").astype(float)}


@pytest.mark.parametrize(
    ("terms", "expression", "plain"),
    [
        ("log(lab + 1)", "log(lab + 1)", "made"),
        ("sqrt(lab)", "sqrt(lab)", "made"),
        ("I(lab > 0)", "lab > 0", "made"),
        ("I(1 / (lab + 2))", "1 / (lab + 2)", "made"),
        ("C(I((lab > 0) + (lab > 3)))", "1 * (lab > 0) + 1 * (lab > 3)", "C(made)"),
        ("log(LAB + 1) + I(log(lab + 1)^2) + lag(log(lab + 1), 2)", "log(lab + 1)", "made + I(made^2) + lag(made, 2)"),
        ("sqrt(lab):period", "sqrt(lab)", "made:period"),
    ],
)
@pytest.mark.slow
def test_an_expression_is_simulated_as_if_it_were_a_column(terms, expression, plain):
    options = {"draws": 2, "bootstrap": 2}
    wanted = estimate(PEOPLE, event_model=plain, **with_column(expression), **options)
    assert_same(estimate(PEOPLE, event_model=terms, **VISITS, **options), wanted, 1e-8)


def test_an_indicator_gives_the_true_risk():
    """The standard error is 0.008; drawing the lab itself as normal gives over 0.5."""
    result = estimate(PEOPLE, covariates="I(lab > 0)", **VISITS)
    assert cells(result, "risk", method="gformula") == pytest.approx(TRUE_RISK, abs=0.025)
    assert not said(result, "means differ")


def test_an_expression_on_the_left_gives_the_column_back_where_it_can():
    options = {"covariate_model": "log(lab + 1) ~ lag(log(lab + 1))", "event_model": "lab", "draws": 2}
    plain = {"covariate_model": "made ~ lag(made)", "event_model": "I(exp(made) - 1)", "draws": 2}
    assert_same(estimate(PEOPLE, **VISITS, **options), estimate(PEOPLE, **with_column("log(lab + 1)"), **plain), 1e-8)
    with pytest.raises(FormulaError, match=r"draws I\(lab > 0\), which does not give the term lab"):
        estimate(PEOPLE, event_model="lab", covariate_model="I(lab > 0) ~ 1", **VISITS)


def test_every_design_columns_mean_is_compared_and_plotted():
    """Three in ten are above 0. A normal with the lab's mean 0.9 and SD 2.14 is so two times in three."""
    result = estimate(PEOPLE, event_model="I(lab > 0)", covariate_model="lab ~ 1", **VISITS)
    means = result.diagnostics["covariate_means"].groupby("covariate")[["observed", "simulated"]].mean()
    assert means.loc["lab"].tolist() == pytest.approx([0.9, 0.9], abs=0.06)
    assert means.loc["I(lab > 0)"].tolist() == pytest.approx([0.3, 0.663], abs=0.02)
    assert said(result, "means differ for I(lab > 0):")
    assert result.plots == ("risk", "mean lab", "mean I(lab > 0)", "methods")
    assert len(result.plot("mean I(lab > 0)").axes[0].lines) == 2


@pytest.mark.parametrize("effect", ["step", "linear"])
@pytest.mark.parametrize("coding", ["ever", "1 - ever"])
def test_a_level_that_is_never_left_has_that_chance_exactly(effect, coding):
    result = estimate(PEOPLE, covariates="made", time_effect=effect, bootstrap=3, **with_column(coding))
    assert not result.warnings and any("never goes from" in note for note in result.notes)
    assert cells(result, "risk", method="gformula") == pytest.approx(TRUE_RISK, abs=0.025)
    everyone = with_column(coding)
    everyone["visits"].loc[everyone["visits"]["at"] > 1, "made"] = float(coding == "ever")
    simulated = estimate(PEOPLE, covariates="made", **everyone).diagnostics["covariate_means"].simulated
    assert simulated.tolist()[1:] == pytest.approx([float(coding == "ever")] * 2, abs=1e-14)


def test_stages_that_only_advance_raise_no_warning():
    visits = VISITS["visits"].assign(
        stage=lambda v: (v.lab > 0).groupby(v.id).cumsum().clip(upper=2).map("abc".__getitem__)
    )
    result = estimate(PEOPLE, covariates="stage", **VISITS | {"visits": visits})
    assert not result.warnings and any("a to c, b to a, c to a, c to b" in note for note in result.notes)
    means = result.diagnostics["covariate_means"]
    assert means.simulated.to_numpy() == pytest.approx(means.observed, abs=0.04)


def test_a_failed_simulation_leaves_the_other_methods(pbc):
    options = PBC | {"visits": pbc[1], "at": 3650, "covariates": "log(bili)", "covariate_model": "bili ~ lag(bili)"}
    result, wanted = (
        estimate(pbc[0], bootstrap=3, **options),
        estimate(pbc[0], bootstrap=3, method="km,ipcw,tmle", **options),
    )
    for column in ("estimate", "lower"):
        assert cells(result, "risk", column)[np.r_[:4, 10:12]] == pytest.approx(cells(wanted, "risk", column))
        assert np.isnan(cells(result, "risk", column)[4:10]).tolist() == [True] * 6
    assert said(result, "No estimate by gformula, dr, aipcw") and not said(result, "is not used")
    with pytest.raises(EstimationError, match="does not exist"):
        estimate(pbc[0], method="aipcw", **options)


@pytest.mark.parametrize(("model", "left"), [("censoring", {"km", "gformula"}), ("event", {"km", "ipcw"})])
def test_a_model_that_does_not_converge_fails_its_own_methods(monkeypatch, model, left):
    monkeypatch.setattr("dr_engine.models.newton._MOST_EVALUATIONS", 5)
    people = PEOPLE.assign(spared=(PEOPLE.time == 4) & ~PEOPLE.status)  # takes many steps towards infinity
    result = estimate(people, at=4, **{f"{model}_model": "spared"})
    assert set(result.table.query("quantity == 'risk'").dropna(subset="estimate").method) == left
    assert said(result, f"The {model} model did not converge")


def test_dr_is_flagged_when_far_from_aipcw_and_noise_is_not(pbc):
    options = PBC | {"visits": pbc[1], "period": 73, "covariates": "age,log(bili)", "draws": 20}
    late, early = (estimate(pbc[0], at=at, **options) for at in (3650, 1825))
    assert "points above aipcw at time 3650" in " ".join(late.notes) and "aipcw at time" not in " ".join(early.notes)
    assert not said(late, "falls") and not said(early, "falls")


def test_a_risk_outside_the_unit_interval_is_flagged():
    """Censoring is modelled as rising in x, so those who stay at the top get weights far beyond their due."""
    x = np.arange(200) / 200
    lost = (x > 0.6) & (x < 0.98)
    data = pd.DataFrame({"x": x, "time": 2 - lost, "status": ~lost & (x > 0.2)})
    result = estimate(data, at=2, censoring_model="x", event_model="1", method="aipcw")
    assert cells(result, "risk") > 1 and "The aipcw risk at time 2 is outside [0, 1]" in result.serious[0]
    assert "no reliable answer" in repr(result) and "* the one to report" not in repr(result)


def test_the_advice_names_another_model_that_needs_the_column_itself():
    options = VISITS | {"event_model": "I(lab > 0) + ever", "draws": 2}
    drawn = "I(lab > 0) ~ lag(I(lab > 0))"
    assert said(estimate(PEOPLE, covariate_model="ever ~ lag(ever) + lag(lab)", **options), "write I(lab > 0) for lab")
    with pytest.raises(FormulaError, match=r"the term lag\(lab\). Write I\(lab > 0\) for lab in that term\.$"):
        estimate(PEOPLE, covariate_model=[drawn, "ever ~ lag(ever) + lag(lab)"], **options)
    result = estimate(PEOPLE, covariate_model=[drawn, "ever ~ lag(ever) + lag(I(lab > 0))"], **options)
    assert cells(result, "risk", method="gformula") == pytest.approx(TRUE_RISK, abs=0.025)


def test_advice_on_an_odd_name_can_be_pasted():
    options = VISITS | {"visits": VISITS["visits"].rename(columns={"lab": "pt's lab"}), "draws": 2}
    options |= {"event_model": "sqrt(`pt's lab`) + `pt's lab`"}
    warning = next(each for each in estimate(PEOPLE, **options).warnings if "`covariate_model=" in each)
    formula = advised(warning)["covariate_model"]
    assert np.isfinite(cells(estimate(PEOPLE, covariate_model=formula, **options), "risk")).all()
