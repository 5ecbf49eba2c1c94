"""Clusters, reference levels, joint tests, Fine–Gray and predictions, against R and nudged case weights."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from support import FIXTURES, LUNG, R, assert_same, cells, command, fixture, nudged, said, shuffled, split_rows

import dr_engine
from dr_engine import DataError, FormulaError, OptionError, cox, curve

PROFILES = pd.DataFrame({"x": [0.5, -1.0], "s": ["a", "b"]})
MGUS = fixture("mgus2")


def small(seed=1, size=36):
    """Ties of every kind, two competing causes, two strata and twelve clusters."""
    draw = np.random.default_rng(seed)
    columns = {
        "time": draw.integers(1, 9, size),
        "status": draw.choice([0, 1, 1, 2, 3], size),
        "x": draw.normal(size=size),
    }
    return pd.DataFrame(columns).assign(
        s=[*"ab"] * (size // 2), w=draw.uniform(0.5, 2, size), site=np.arange(size) % 12
    )


def by_loops(data, weights, efron, fine_gray):
    """The coefficient, then risk and survival at time 5 for each profile, from the definitions."""
    time, status, x, s = (data[name].to_numpy() for name in ("time", "status", "x", "s"))

    def uncensored(t):
        at_risk = [weights[(time > u) | ((time == u) & (status == 0))].sum() for u in range(1, t)]
        return np.prod([1 - weights[(time == u) & (status == 0)].sum() / n for u, n in enumerate(at_risk, 1)])

    before = np.array([uncensored(t) for t in range(9)])

    def terms(cause, b, efron):
        """For each event: stratum, time, its share of the events' weight, and the risk set's sums of r and r x."""
        for stratum, t in sorted({*zip(s[status == cause], time[status == cause], strict=True)}):
            stays = fine_gray * (time < t) * (status > 1) * before[t] / before[time]
            scores = weights * np.exp(b * x) * (s == stratum) * ((time >= t) + stays)
            tied = (s == stratum) & (time == t) & (status == cause)
            for j in range(tied.sum()):
                left = scores * (1 - tied * efron * j / tied.sum())
                yield stratum, t, weights[tied].mean(), left.sum(), left @ x

    def fit(cause):
        def score(b):
            return (weights * x)[status == cause].sum() - sum(w * s1 / s0 for *_, w, s0, s1 in terms(cause, b, efron))

        return brentq(score, -5, 5, xtol=1e-14)

    causes = [1] if fine_gray or status.max() == 1 else [1, 2, 3]
    fits, found = [fit(cause) for cause in causes], []
    for own_x, own_stratum in PROFILES.to_numpy():
        hazards = np.zeros((len(causes), 9))
        for k, b in enumerate(fits):
            for stratum, t, w, s0, _ in terms(causes[k], b, efron and len(causes) == 1):
                hazards[k, t] += (stratum == own_stratum and t <= 5) * np.exp(b * own_x) * w / s0
        free = np.cumprod(1 - hazards.sum(0))
        one = [1 - np.exp(-hazards.sum()), np.exp(-hazards.sum())]
        found += one[: 2 - fine_gray] if len(causes) == 1 else [free[:-1] @ hazards[0, 1:], free[-1]]
    return np.array([fits[0], *found])


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("kind", ["one cause", "competing", "fine-gray"])
@pytest.mark.slow
def test_standard_errors_match_nudged_case_weights(kind, ties):
    data = small().assign(status=lambda d: d.status.clip(upper=1)) if kind == "one cause" else small()
    settings = {"efron": ties == "efron", "fine_gray": kind == "fine-gray"}
    influence = nudged(lambda nudge: by_loops(data, data.w.to_numpy() * nudge, **settings), len(data))
    options = {"model": "x + strata(s)", "weights": "w", "ties": ties, "predict": PROFILES, "at": 5}
    for cluster, units in ((None, influence), ("site", pd.DataFrame(influence).groupby(data.site).sum().to_numpy())):
        table = cox(data, fine_gray=kind == "fine-gray", cluster=cluster, **options).table
        rows = table[table.quantity.isin(["coefficient", "risk", "survival"])]
        assert list(rows.estimate) == pytest.approx(by_loops(data, data.w.to_numpy(), **settings))
        assert list(rows.std_error) == pytest.approx(np.sqrt((units**2).sum(0)), rel=1e-5)


def test_predictions_and_clusters_match_r(lung):
    profiles = pd.DataFrame({"profile": ["man", "woman"], "age": [70, 55], "sex": [1, 2]})
    result = cox(lung, model="age + strata(sex)", predict=profiles, at=[180, 365], **LUNG)
    assert [*cells(result, "survival"), *cells(result, "survival", "std_error")] == pytest.approx(R["cox_predictions"])
    assert cells(result, "risk", group="woman") == pytest.approx(1 - cells(result, "survival", group="woman"))
    clustered = cox(lung.assign(site=lung.index % 40), model="age + sex", cluster="site", **LUNG)
    assert clustered.diagnostics["covariance"][["age", "sex"]].to_numpy().ravel() == pytest.approx(R["cox_clustered"])


def test_fine_gray_and_grays_test_match_r():
    assert cells(cox(MGUS, model="age + sex", fine_gray=True), "coefficient") == pytest.approx(R["fine_gray_tied"])
    untied = cox(MGUS.assign(time=MGUS.time + MGUS.id / 10_000), model="age + sex", fine_gray=True)
    assert cells(untied, "coefficient") == pytest.approx(R["crr"][:2], rel=1e-5)
    assert cells(untied, "coefficient", "std_error") == pytest.approx(R["crr"][2:], rel=2e-3)
    result = curve(MGUS.assign(band=MGUS.age // 30), group="band", strata="sex", at=60)
    assert cells(result, "gray") == pytest.approx(R["gray"])
    assert "of cause-specific hazards" in str(result)
    delayed = curve(MGUS.assign(entry=0.5), start="entry", group="sex", at=60)
    assert "gray" not in set(delayed.table.quantity) and "does not allow for delayed entry" in "".join(delayed.notes)


def estimates(result):
    rows = result.table[result.table.quantity.isin(["coefficient", "risk"])]
    return rows[["estimate", "std_error"]].to_numpy()


@pytest.mark.slow
def test_special_cases_agree():
    data, options = small(2).assign(id=range(36), k=[1, 2, 3] * 12), {"model": "x + s", "predict": PROFILES, "at": 4}
    robust = estimates(cox(data, robust=True, **options))
    assert estimates(cox(data, cluster="id", **options)) == pytest.approx(robust)
    plain = data.assign(status=(data.status == 1) * 1)
    assert estimates(cox(plain, fine_gray=True, **options)) == pytest.approx(
        estimates(cox(plain, robust=True, **options))
    )
    repeated = data.loc[data.index.repeat(data.k)].drop(columns="id")
    for more in ({"fine_gray": True}, {"fine_gray": True, "cluster": "site"}, {}):
        counted = cox(data, weights="k", weight_type="frequency", **options, **more)
        assert estimates(counted) == pytest.approx(estimates(cox(repeated, **options, **more)))
    whole = cox(data, fine_gray=True, **options)
    assert_same(cox(shuffled(split_rows(data)), start="start", fine_gray=True, **options), whole)
    rescaled = cox(
        data.assign(x=data.x * 100 + 7), fine_gray=True, **options | {"predict": PROFILES.assign(x=[57, -93])}
    )
    assert cells(rescaled, "risk", "std_error") == pytest.approx(cells(whole, "risk", "std_error"))


@pytest.mark.parametrize("fine_gray", [False, True])
def test_the_bootstrap_draws_clusters_and_refits_every_model(fine_gray):
    """With everyone in a cluster twice, drawing subjects would make the errors 29% too small."""
    data = pd.concat([MGUS] * 2).rename(columns={"id": "twin"})
    options = {
        "model": "age",
        "cluster": "twin",
        "predict": pd.DataFrame({"age": [60]}),
        "at": 120,
        "fine_gray": fine_gray,
    }
    analytic, drawn = (estimates(cox(data, bootstrap=count, **options)) for count in (0, 200))
    assert drawn[:, 1] == pytest.approx(analytic[:, 1], rel=0.15)


def test_a_reference_level_and_the_joint_test(lung):
    data = lung.assign(band=np.array(["young", "middle", "old"])[np.digitize(lung.age, [55, 65], right=True)])
    chosen, default = (cox(data, model=f"{term} + sex", **LUNG) for term in ('C(band, ref="young")', "band"))
    old, young = cells(default, "coefficient")[:2]
    assert list(chosen.table.query("quantity == 'coefficient'").term) == ["band[middle]", "band[old]", "sex"]
    assert cells(chosen, "coefficient")[:2] == pytest.approx([-young, old - young])
    assert cells(chosen, "term_test", term="band") == pytest.approx(R["cox_term_test"])
    assert "The reference level of band is 'young'." in chosen.notes and "band is 'middle'" in "".join(default.notes)
    assert "band[young] (reference)" in [each.get_text() for each in chosen.plot().axes[0].get_yticklabels()]
    assert cells(cox(lung, model="C(sex, ref=2)", **LUNG), "coefficient", term="sex[1]") > 0

    pooled = dr_engine.estimate(data, covariates='C(band, ref="young")', period=365, at=730, method="ipcw", **LUNG)
    assert {"band[middle]", "band[old]"} <= set(pooled.diagnostics["coefficients"].term)
    for model, refusal in {
        'C(band, ref="yuong")': "Did you mean 'young'",
        "C(band, ref=young)": "text in quotes",
        "log(age, ref=1)": "belongs in a term",
        "C(sex, ref=1, ref=2)": "Cannot use",
    }.items():
        with pytest.raises(FormulaError, match=refusal):
            cox(data, model=model, **LUNG)


@pytest.mark.parametrize(
    "change, refusal",
    [
        ({"s": ["a", "c"]}, "has 'c', but the cohort's has a, b"),
        ({"site": [1, 99]}, r"C\(site\) is a level that nobody has"),
        ({"k": [0, 5]}, "Nobody is in the stratum of the profile '2'"),
        ({"w": [1, -1]}, r"log\(w\) is not a finite number"),
        ({"w": [1, None]}, "'w' has a missing value"),
        ({"profile": ["same", "same"]}, "is repeated"),
    ],
)
def test_profiles_that_the_model_cannot_describe(change, refusal):
    data = small(size=200).assign(k=lambda d: d.index % 3)
    profiles = PROFILES.assign(site=1, k=0, w=1.0).assign(**change)
    with pytest.raises(DataError, match=refusal):
        cox(data, model="s + C(site) + log(w) + strata(k)", predict=profiles)


def test_doubtful_predictions_are_pointed_out():
    result = cox(small(), model="x", predict=pd.DataFrame({"x": [0, 30]}), at=[2, 9])
    assert said(result, "profile 2 lies outside the cohort's range of x") and said(result, "add up to more than 1")
    assert said(result, "past the end of follow-up") and np.isnan(cells(result, "risk", group="1")).tolist() == [0, 1]


def test_what_cannot_be_combined():
    with pytest.raises(DataError, match="needs one unbroken spell from time 0"):
        cox(MGUS.assign(entry=0.5), start="entry", model="age", fine_gray=True)
    for option in ({"fine_gray": True}, {"predict": PROFILES}):
        with pytest.raises(OptionError, match="`truncation="):
            cox(MGUS, model="age", truncation="time", **option)


def test_profiles_in_a_file_are_an_input_and_are_recorded(tmp_path):
    (file := tmp_path / "profiles.csv").write_text("profile,age,sex\nelder,80,M\n")
    words = ["cox", FIXTURES / "mgus2.csv", "--model", "age + sex", "--predict", file, "--at", "60"]
    assert "is an input" in command(*words, "--output", file).stderr
    assert json.loads(command(*words, "--format", "json").stdout)["options"]["predict"] == str(file)
    (tmp_path / "job.toml").write_text(
        f"version = 1\n[[analysis]]\ncommand = 'cox'\ndata = '{words[1]}'\nmodel = 'age'\npredict = 'profiles.csv'\n"
    )
    assert "elder" in set(dr_engine.run(tmp_path / "job.toml")["cox"].table.group)


def test_a_coefficient_that_changes_matches_r(lung):
    result = cox(lung, model="age + sex", changing="sex", change_at=[180, 365], **LUNG)
    assert [*cells(result, "coefficient"), *cells(result, "coefficient", "std_error")] == pytest.approx(
        R["cox_changing"]
    )
    names = ["sex, to 180", "sex, 180 to 365", "sex, after 365"]
    # The three are nearly independent, so the test is near that of their weighted spread.
    values, precision = np.array(R["cox_changing"][1:4]), np.array(R["cox_changing"][5:]) ** -2.0
    assert list(result.diagnostics["covariance"].term) == ["age", *names]
    spread = precision @ (values - np.average(values, weights=precision)) ** 2
    assert cells(result, "change_test", term="sex") == pytest.approx(spread, rel=0.02)
    rows = split_rows(lung.assign(id=lung.index), censored=1)
    assert_same(cox(rows, start="start", model="age + sex", changing="sex", change_at=[180, 365], **LUNG), result)
    with pytest.raises(OptionError, match="not a term of the model: age, sex"):
        cox(lung, model="age + sex", changing="ecog", change_at=180, **LUNG)


def test_a_change_mends_the_warning_that_advises_it():
    """The hazard ratio is 3 until time 0.5, and then 1."""
    draw = np.random.default_rng(1)
    x, spent = np.arange(4_000) % 2, draw.exponential(size=4_000)
    data = pd.DataFrame({"time": np.where(x, np.where(spent < 1.5, spent / 3, spent - 1), spent), "status": 1, "x": x})
    assert said(cox(data, model="x"), "name it in `changing=")
    followed = cox(data, model="x", changing="x", change_at=0.5)
    assert cells(followed, "hazard_ratio") == pytest.approx([3, 1], rel=0.12) and not followed.warnings


def test_a_spline_is_shown_as_a_curve(lung):
    result = cox(lung, model="rcs(age, [50, 60, 70]) + sex", **LUNG)
    ratios, errors = (cells(result, "spline_hazard_ratio", column) for column in ("estimate", "std_error"))
    assert [*np.log(ratios), *errors / ratios] == pytest.approx(R["cox_spline"], rel=1e-5)
    x, y = result.plot("rcs(age, [50, 60, 70])").axes[0].lines[0].get_data()
    assert (x.min(), x.max(), y[x == 60]) == (39, 82, 1) and np.interp(70, x, y) == pytest.approx(ratios[1], rel=1e-3)
    assert [each.get_text() for each in result.plot("forest").axes[0].get_yticklabels()] == ["sex"]
    assert "[1]" not in str(result).split("Hazard ratios")[1] and len(cells(result, "hazard_ratio")) == 3


def test_smoothed_schoenfeld_residuals_match_r(lung):
    result = cox(lung.assign(w=0.5 + (lung.index + 1) % 7 / 4), model="age + w + strata(sex)", **LUNG)
    x, y = result.plot("schoenfeld age").axes[0].lines[0].get_data()
    assert [x[0], x[-1]] == [5, 883] and [y[0], y[-1]] == pytest.approx(R["cox_schoenfeld"], rel=1e-5)


def test_a_level_in_one_cluster_has_no_variance():
    data = small(size=400).assign(site=np.arange(400) % 40)
    data = data.assign(one=data.site == 3, few=data.site < 5, kind=np.where(data.site == 7, "a", data.s + "x"))
    result = cox(data, model="x + one + few + kind", cluster="site")
    assert np.isnan(cells(result, "coefficient", "std_error")).tolist() == [0, 1, 0, 1, 1]
    assert said(result, "one, kind[ax], kind[bx] rests on one") and said(result, "clusters behind few")
    assert np.isnan([*cells(result, "wald"), *cells(result, "term_test")]).all()
    assert not said(cox(data, model="x + strata(site)", cluster="site"), "cluster")


def test_a_joint_test_needs_enough_replicates():
    data = small(size=400).assign(h=np.arange(400) % 7)
    too_few, few = (cox(data, model="C(h)", bootstrap=count) for count in (6, 12))
    assert np.isnan(cells(too_few, "term_test")) and said(too_few, "singular, from 6 complete replicates")
    assert said(few, "too small a p-value")
    assert np.sqrt(np.diag(few.diagnostics["covariance"].iloc[:, 1:])) == pytest.approx(
        cells(few, "coefficient", "std_error")
    )


def test_a_risk_before_any_entry_has_no_interval():
    data = small().assign(start=10, time=lambda d: d.time + 10)
    result = cox(data, start="start", model="x", predict=PROFILES.head(1), at=[5, 13])
    assert np.isnan(cells(result, "risk", "upper")).tolist() == [1, 0] and said(result, "no event has been seen")
    assert len(cells(cox(data, model='C(s, ref="b")', changing='C(s, ref="b")', change_at=14), "change_test")) == 1
