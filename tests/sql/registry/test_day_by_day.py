"""Seeded properties of a cohort: it is the one worked out day by day, and it never sees the future."""

import numpy as np
import pandas as pd
import pytest
from registries import (
    BASELINE,
    COLUMNS,
    EVER,
    FIRST_DAY,
    VARYING,
    Design,
    assert_same_cohort,
    day_by_day,
    in_files,
    made,
    random_registry,
    study_file,
)
from support import shuffled


def random_design(seed):
    generator = np.random.default_rng(seed)
    enter = ["treatment", "diabetes", "observation"][seed % 3]
    return Design(
        enter,
        gap=int(generator.choice([0, 1, 6])),
        stockpile=bool(seed % 2),
        washout=[None, 0, 1, 12, EVER][generator.integers(5)],
        observed_before=int(generator.choice([0, 1, 20])),
        delay=int(generator.choice([0, 4])) * (enter == "diabetes"),
    )


@pytest.mark.parametrize("seed", [0, 1, 2, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3, 24))])
def test_the_cohort_is_the_one_worked_out_day_by_day(tmp_path, seed):
    design = random_design(seed)
    tables = random_registry(seed, 500 if design.enter == "diabetes" else 70)  # few enter that way
    expected = day_by_day(tables, design)
    assert len(expected.visits) > 3 * len(expected.subjects) > 9
    assert_same_cohort(made(study_file(tmp_path, in_files(tmp_path, tables), design)), expected)


@pytest.mark.slow
def test_text_files_row_order_split_periods_and_resources_change_nothing(tmp_path):
    tables, design = random_registry(30), Design(gap=3, stockpile=True, washout=10)
    expected, periods = day_by_day(tables, design), tables["observed"]
    whole = periods[periods.left > periods.joined + 1]
    halves = [whole.assign(left=whole.joined + 1), whole.assign(joined=whole.joined + 2)]
    tables["observed"] = pd.concat([periods.drop(whole.index), *halves])
    places = in_files(tmp_path, {name: shuffled(table) for name, table in tables.items()}, "csv")
    assert_same_cohort(made(study_file(tmp_path, places, design), threads=1, memory_limit="200MB"), expected)


@pytest.mark.parametrize(("seed", "day"), [(1, 60), pytest.param(5, 41, marks=pytest.mark.slow)])
def test_records_from_a_day_on_change_no_variable_up_to_it_unless_near_is_0(tmp_path, seed, day):
    tables, others, design = random_registry(seed, 200), random_registry(seed + 100, 200), Design("observation", gap=4)
    changed = dict(tables)
    for name in ("fills", "diagnoses", "labs"):
        old, new, when = tables[name], others[name], COLUMNS[name]["date"]
        future = [new[new[when] >= day], new.dropna().assign(**{when: day})]
        changed[name] = pd.concat([old[old[when] < day], *future])
    late = tables["observed"].id.str.endswith(("1", "2", "3"))  # these enter on the very day
    tables["observed"].loc[late, ["joined", "left"]] = day - design.observed_before, np.nan

    def known_then(tables):
        cohort = made(study_file(tmp_path, in_files(tmp_path, tables), design))
        subjects = cohort.subjects[[(entry - FIRST_DAY).days <= day for entry in cohort.subjects.entry]]
        visits = cohort.visits[cohort.visits.day <= subjects.start.max()].reset_index(drop=True)
        moves = visits[["id", *VARYING]].map(str)  # without the rows on which only the treatment changes
        varying = visits[(moves != moves.shift()).any(axis=1)].drop(columns="drug").reset_index(drop=True)
        return subjects.set_index("id")[["entry", *BASELINE]], varying, visits[visits.day < subjects.start.max()]

    (subjects, varying, earlier), (other_subjects, other_varying, other_earlier) = map(known_then, (tables, changed))
    assert varying.equals(other_varying) and earlier.reset_index(drop=True).equals(other_earlier.reset_index(drop=True))
    differing = {name for name in subjects if not subjects[name].equals(other_subjects[name])}
    assert differing == {"stays", "today"} and len(varying) > 200
