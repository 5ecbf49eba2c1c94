"""Which step a run is on, and the time left."""

import logging
import time

import pytest
from support import every_analysis

import dr_engine
from dr_engine.cli import progress
from dr_engine.conventions.journal import Journal
from dr_engine.conventions.schedule import BOOTSTRAP, FIT, READ, REPORT, Schedule


def steps_of(caplog):
    return [record.getMessage().partition(", about")[0] for record in caplog.records if hasattr(record, "schedule")]


def test_the_time_left_follows_the_pace_so_far_and_the_bootstraps_count():
    now = [0.0]
    schedule = Schedule([(READ, 1), (FIT, 2), (BOOTSTRAP, 10), (REPORT, 0)], lambda: now[0])
    assert str(schedule) == "Step 1 of 4: Read the data"
    now[0] = 10
    schedule.begin(FIT)
    assert str(schedule) == "Step 2 of 4: Fit the models, about 2 min left"  # (2 + 10) x 10 s
    now[0] = 50  # twice its forecast, so it is taken to be four fifths done
    assert schedule.seconds_left == pytest.approx(10 + 100)
    schedule.begin(BOOTSTRAP)
    assert schedule.seconds_left == pytest.approx(40 / 2 * 10)  # at the pace of the fit, which it repeats
    now[0] = 60
    schedule.count(BOOTSTRAP, 25, 100)
    assert str(schedule) == "Step 3 of 4: Bootstrap, about 30 s left"
    assert not schedule.begin(FIT)


@pytest.mark.parametrize("name", ["estimate", "curve", "cox", "ate", "landmark", "emulate"])
def test_every_step_is_announced_in_turn(name, caplog):
    analysis, data, options = every_analysis()[name]
    with caplog.at_level(logging.DEBUG, "dr_engine"):
        getattr(dr_engine, analysis)(data, **options)
    steps = steps_of(caplog)
    assert [step.partition(":")[0] for step in steps] == [f"Step {i + 1} of {len(steps)}" for i in range(len(steps))]


def test_each_subgroup_has_its_steps(lung, caplog):
    with caplog.at_level(logging.DEBUG, "dr_engine"):
        dr_engine.cox(lung, model="age", by="sex", cause=2, censored=1, bootstrap=2)
    names = [READ, *[FIT, BOOTSTRAP, REPORT] * 2]
    assert steps_of(caplog)[1:] == [f"Step {i} of 7: {name}" for i, name in enumerate(names, 1)]


def test_a_log_gets_a_line_now_and_then(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", 0.01)
    written = ""
    with progress.progress():
        Journal().plan([(READ, 1), (REPORT, 1)])
        for _ in range(3_000):
            if written := capsys.readouterr().err:
                break
            time.sleep(0.01)
    assert written.startswith("Step 1 of 2: Read the data")
