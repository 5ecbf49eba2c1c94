"""`landmark --time-grid`."""

import re

import numpy as np
import pandas as pd
import pytest
from support import assert_same, cells, said, simulated

from dr_engine import DataError, OptionError, landmark

STUDY = simulated("waitlist", 400)
SUBJECTS, VISITS = STUDY["subjects"], STUDY["visits"]
_SPEED = pd.Series(np.random.default_rng(1).uniform(0.9, 1.1, len(SUBJECTS)), SUBJECTS.id)
EXACT = {
    "subjects": SUBJECTS.assign(time=SUBJECTS.time * _SPEED[SUBJECTS.id].to_numpy()),
    "visits": VISITS.assign(at=VISITS["at"] * _SPEED[VISITS.id].to_numpy()),
}


def run(subjects=SUBJECTS, visits=VISITS, **options):
    options = {"state": "score", "informative": 2, "at": [10, 30]} | options
    return landmark(subjects, visits=visits, visit_time="at", **options)


@pytest.mark.parametrize(
    "options", [{"method": "km,ipcw,smart,cox", "bootstrap": 3}, {"weight_at": "at", "cluster": "site"}, {"at": None}]
)
def test_times_that_are_on_the_grid_give_the_exact_result(options):
    subjects = SUBJECTS.assign(site=SUBJECTS.id % 40)
    assert_same(run(subjects, time_grid=1, **options), run(subjects, **options))


def test_by_hand():
    """In state 1, sojourns last 1.2, 1.4, 1.6, 2.5 and 3.5, and the first ends in transplant: K is 4/5 from 1.2.

    Subject 3 moves to state 2 at 1.6 and dies at 1.8, within the step (1, 2]. That step began with all five at risk and
    K = 1, so S(2) = 4/5. The next begins with subjects 2, 4 and 5, of whom 4 dies; each weighs 5/4, so
    S(3) = 4/5 x 2/3.
    """
    subjects = pd.DataFrame({"id": range(1, 6), "time": [1.2, 4, 1.8, 2.5, 3.5], "status": [2, 0, 1, 1, 0]})
    visits = pd.DataFrame({"id": [1, 2, 3, 4, 5, 2, 3], "at": [0] * 5 + [1.4, 1.6], "score": [1] * 5 + [2, 2]})
    result = run(subjects, visits, at=[2, 3], time_grid=1)
    assert cells(result, "survival", method="smart", group="1") == pytest.approx([4 / 5, 8 / 15])


def test_a_finer_grid_comes_closer_and_a_coarse_one_is_reported():
    exact, coarse = cells(run(**EXACT), "survival"), run(**EXACT, time_grid=5)
    advice = next(
        re.search(r"Use a finer one, such as ([\d.]+)\.$", each) for each in coarse.warnings if "coarse" in each
    )
    fine = run(**EXACT, time_grid=float(advice[1]))
    assert not said(fine, "is coarse") and "rounded up to multiples of 5" in repr(coarse)
    errors = [np.abs(cells(each, "survival") - exact).max() for each in (coarse, fine)]
    assert errors[1] < errors[0] / 10  # the error is in proportion to the step


def test_a_time_off_the_grid_is_refused():
    with pytest.raises(OptionError, match="`at=10` is not a multiple of `time_grid=3`. Use one, such as 12,"):
        run(time_grid=3)


def test_long_follow_up_does_not_hide_a_grid_that_is_coarse_early_on():
    """Of 100, 10 die at 5 and 40 are censored at 2.5, which adds 40 x 0.75 steps to the 100 of the first."""
    subjects = pd.DataFrame({"time": np.repeat([5, 2.5, 9_000], [10, 40, 50]), "score": 1})
    subjects["status"] = np.repeat([1, 2, 0], [10, 40, 50])
    result = landmark(subjects, state="score", informative=2, at=30, time_grid=10)
    assert said(result, "lowers the hazard from state 1 up to time 30 by about 30.0%")


@pytest.mark.parametrize(("at", "step"), [([100], "1"), ([36.5, 109.5], "0.365")])
def test_too_many_times_are_refused_with_a_grid_that_works(at, step, monkeypatch):
    monkeypatch.setattr("dr_engine.conventions.limits.LANDMARK_CELLS", 80_000)
    with pytest.raises(DataError, match=f"with `time_grid={step}`,"):
        run(**EXACT, at=at, method="smart")
    monkeypatch.undo()
    assert np.isfinite(cells(run(**EXACT, at=at, time_grid=step), "survival", method="smart", group="1")[0])
