"""--missing indicator, against columns that are filled in by hand with another constant."""

import numpy as np
import pandas as pd
import pytest
from support import THERAPY, as_rows, assert_same, cells, fixture, shuffled, simulated

from dr_engine import DataError, OptionError, ate, cox, curve, emulate, estimate
from dr_engine.studies.study import FollowUp, expit

INDICATOR = {"missing": "indicator"}
PEOPLE = fixture("registry_months").reset_index(drop=True).assign(id=lambda d: d.index)
PEOPLE = PEOPLE.assign(
    lab=np.exp(PEOPLE.x1).mask(PEOPLE.id % 5 == 0),
    stage=pd.Series(np.take(["I", "II", "III"], PEOPLE.id % 3)).mask(PEOPLE.id % 7 == 0),
)
BY_HAND = PEOPLE.assign(lab=PEOPLE.lab.fillna(2.0), m=PEOPLE.lab.isna(), stage=PEOPLE.stage.fillna("unknown"))


@pytest.mark.parametrize(
    ("model", "by_hand"),
    [
        ("a + log(lab) + stage", "a + log(lab) + stage + m"),
        ("a * lab + strata(stage)", "a * lab + a * m + strata(stage)"),
    ],
)
def test_cox(model, by_hand):
    profiles = pd.DataFrame({"a": 1, "lab": [1.5, None, 1.5], "stage": ["II", "II", None]})
    filled = profiles.fillna({"lab": 2.0, "stage": "unknown"}).assign(m=[0, 1, 0])
    ours = cox(PEOPLE, model=model, predict=profiles, at=12, **INDICATOR)
    theirs = cox(BY_HAND, model=by_hand, predict=filled, at=12)
    for quantity, column in (("risk", "estimate"), ("risk", "std_error"), ("likelihood_ratio", "p_value")):
        assert cells(ours, quantity, column) == pytest.approx(cells(theirs, quantity, column))
    assert cells(ours, "coefficient")[1] == pytest.approx(cells(theirs, "coefficient")[1])
    assert any(f"'lab' is missing for {BY_HAND.m.sum()} subjects" in note for note in ours.notes)


@pytest.mark.parametrize("term", ["I(lab / dose)", "I(lab > dose)", "log(lab + dose)"])
def test_a_term_of_two_incomplete_columns_owes_nothing_to_their_constants(term):
    people = PEOPLE.assign(dose=(1 + PEOPLE.id % 11 / 4).mask(PEOPLE.id % 4 == 0))
    both = {"I(lab / dose)": people.lab / people.dose, "I(lab > dose)": 1 * (people.lab > people.dose)}
    both = both.get(term, np.log(people.lab + people.dose)).fillna(0)
    theirs = cox(people.assign(both=both, m=people.lab.isna(), n=people.dose.isna()), model="a + both + m + n")
    ours = cox(people, model=f"a + {term}", **INDICATOR)
    assert cells(ours, "coefficient") == pytest.approx(cells(theirs, "coefficient"))


def test_an_indicator_changes_over_time_with_its_column():
    ours = cox(PEOPLE, model="a + lab", changing="lab", change_at=6, **INDICATOR)
    theirs = cox(BY_HAND, model="a + lab + m", changing="lab,m", change_at=6)
    assert cells(ours, "coefficient")[:3] == pytest.approx(cells(theirs, "coefficient")[:3])


def test_knots_come_from_the_known_values():
    ours, known = (cox(PEOPLE, model="rcs(lab, 3)", missing=how) for how in ("indicator", "drop"))
    assert [note for note in ours.notes if "knots" in note] == [note for note in known.notes if "knots" in note] != []
    assert np.isfinite(cells(ours, "spline_hazard_ratio")).all()


def test_ate():
    options = {"treatment": "a", "at": 12}
    ours = ate(shuffled(PEOPLE), covariates="log(lab),stage", **options, **INDICATOR)
    assert_same(ours, ate(BY_HAND, covariates="log(lab),stage,m", **options), 1e-7)


def unmeasured_at_first():
    """Some have no marker until a later visit, and a few have no visit with one."""
    data = simulated("therapy", 800)
    visits = data["visits"]
    visits["marker"] = visits.marker.mask((visits["at"] < visits.id % 4) | (visits.id % 11 == 0))
    return data["subjects"], visits, visits.assign(m=1 * visits.marker.isna(), marker=visits.marker.fillna(0))


@pytest.mark.slow
def test_a_lab_that_has_not_been_measured_yet():
    people, visits, by_hand = unmeasured_at_first()
    options = THERAPY | {"at": 4, "time_effect": "linear", "trials": 2}
    ours = emulate(people, visits=visits, **options | {"covariates": "x1,marker,lag(marker)"}, **INDICATOR)
    theirs = emulate(people, visits=by_hand, **options | {"covariates": "x1,marker,lag(marker),m,lag(m)"})
    assert cells(ours, "risk", method="ipcw") == pytest.approx(cells(theirs, "risk", method="ipcw"))
    assert cells(ours, "risk") == pytest.approx(cells(theirs, "risk"), abs=1e-3)  # its regressions can skip a column
    weights = ours.weights().execute()
    assert weights.marker.isna().equals(weights["missing(marker)"] == 1) and weights.marker.isna().any()


def test_subjects_without_any_visit_and_rows_of_their_own():
    people, visits, by_hand = unmeasured_at_first()
    expected = cells(cox(people, visits=by_hand, visit_time="at", model="x1 + marker + m"), "coefficient")[:2]
    sparse = cox(people, visits=visits.dropna(), visit_time="at", model="x1 + marker", **INDICATOR)
    rows = cox(as_rows(people, visits), start="start", model="x1 + marker", **INDICATOR)
    assert cells(sparse, "coefficient")[:2] == pytest.approx(expected)
    assert cells(rows, "coefficient")[:2] == pytest.approx(expected)
    assert not any("previous value still holds" in note for note in (*sparse.notes, *rows.notes))


def test_in_cox_a_row_does_not_borrow_the_value_before_it():
    people, visits, _ = unmeasured_at_first()
    rows = as_rows(people, visits).assign(marker=lambda d: d.marker.mask(d.start % 5 == 4))
    ours = cox(rows, start="start", model="marker", **INDICATOR)
    theirs = cox(rows.assign(m=rows.marker.isna(), marker=rows.marker.fillna(0)), start="start", model="marker + m")
    assert cells(ours, "coefficient")[0] == pytest.approx(cells(theirs, "coefficient")[0])


@pytest.mark.slow
def test_simulation_draws_whether_a_lab_is_known_and_then_the_lab():
    """A known lab raises the hazard and censoring alike, so km is biased. The truth is the same cohort uncensored."""

    def draw(leaving):
        generator, count = np.random.default_rng(5), 40_000
        follow, lab, known = FollowUp(generator, np.arange(count), 6), np.full(count, 10.0), np.zeros(count, bool)
        for period in range(6):
            known |= generator.random(count) < 0.3
            lab = np.where(known, generator.normal(10 + 0.8 * (lab - 10), 1), 10)
            follow.measure(period, known, lab=lab)
            follow.end(period + 1, 1, expit(-3 + known * (0.5 + 0.7 * (lab - 10))))
            follow.end(period + 1, 0, leaving * expit(-2.5 + 0.8 * (lab - 10)))
        return follow.tables()

    data, truth = draw(1), draw(0)["subjects"].status.mean()
    options = {"visits": data["visits"], "visit_time": "at", "covariates": "lab", "at": 6}
    result = estimate(data["subjects"], **options, **INDICATOR)
    assert cells(result, "risk", method="km") < truth - 0.015 and not result.warnings
    for method in ("ipcw", "gformula", "aipcw", "tmle"):
        assert cells(result, "risk", method=method) == pytest.approx(truth, abs=0.007)


def test_the_refusal_lists_the_choices_that_can_work():
    with pytest.raises(
        DataError, match='`missing="drop"` .* right if .* `missing="indicator"` .* right if .* `imputation='
    ):
        cox(PEOPLE, model="lab")
    with pytest.raises(DataError, match=r'leave those subjects out with `missing="drop"`\.$'):
        curve(PEOPLE, group="stage")
    with pytest.raises(OptionError, match="`curve` has none"):
        curve(PEOPLE, **INDICATOR)
    with pytest.raises(DataError, match="has no value at all"):
        cox(PEOPLE.assign(lab=np.nan), model="a + lab", **INDICATOR)


def test_what_decides_the_design_must_be_complete():
    options = {"treatment": "a", "covariates": "lab", "at": 3, **INDICATOR}
    with pytest.raises(DataError, match="Only a column that the models alone use"):
        emulate(PEOPLE, **options, eligible="lab < 2")
    untold = PEOPLE.assign(a=PEOPLE.a.mask(PEOPLE.id < 10))
    with pytest.raises(DataError, match="Only a column that the models alone use"):
        ate(untold, **options)
    assert_same(ate(untold, **options, where="a == a"), ate(PEOPLE[10:], **options))
