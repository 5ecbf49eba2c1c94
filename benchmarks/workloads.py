"""python -m benchmarks.workloads NAME SUBJECTS FORMAT FOLDER. A process of its own, so its memory is not counted."""

import sys
from pathlib import Path

import numpy as np

from benchmarks.messy import SHAPES, write_shape
from dr_engine.studies.observational import Registry, Waitlist
from dr_engine.studies.simulate import STUDIES, write_study, write_tables
from dr_engine.studies.study import FollowUp, Study, Tables, TrueValue


class Meld:
    """Three years of days among 35 scores, which move about every 20 days; death and transplant rise with them."""

    def draw(self, generator: np.random.Generator, ids: np.ndarray) -> Tables:
        score, follow = generator.integers(6, 41, len(ids)), FollowUp(generator, ids, 1_095)
        previous = 0 * score
        for day in range(1, 1_096):
            follow.measure(day - 1, score != previous, score=score)
            follow.end(day, 1, 0.0002 * np.exp((score - 6) / 12))
            follow.end(day, 2, 0.0002 * np.exp((score - 6) / 10))
            step = generator.integers(-3, 4, len(ids)) * (generator.random(len(ids)) < 0.06)
            previous, score = score, np.clip(score + step, 6, 40)
        return follow.tables()

    def truth(self) -> list[TrueValue]:
        return []


class ExactWaitlist(Waitlist):
    """Each subject's clock runs at its own speed, and exits fall within days, so that no two times are alike."""

    def draw(self, generator: np.random.Generator, ids: np.ndarray) -> Tables:
        subjects, visits = super().draw(generator, ids).values()
        speed = generator.uniform(0.95, 1.05, len(ids))
        return {
            "subjects": subjects.assign(time=(subjects.time - generator.random(len(ids))) * speed),
            "visits": visits.assign(at=visits["at"] * speed[np.searchsorted(ids, visits.id)]),
        }


def write_variants_study(folder: Path) -> None:
    """The study of `claims` without a report; with five variants that leave its cohort alone; and in weeks."""
    study = (folder / "analysis.toml").read_text().replace('report = "report.html"\n', "")
    choices = [
        "period = 20",
        "itt = true",
        "truncate_weights = 0.99",
        'time_effect = "linear"',
        'covariates = ["rcs(age)", "female", "diabetes", "admitted", "rcs(egfr)"]',
    ]
    variants = "".join(f'[[variant]]\nname = "{i}"\n{choice}\n' for i, choice in enumerate(choices, 1))
    (folder / "one.toml").write_text(study)
    (folder / "weekly.toml").write_text(study.replace("period = 30\nat = [720]", "period = 7\nat = [721]"))
    (folder / "variants.toml").write_text(study + variants)


def write_calendar_study(folder: Path) -> None:
    """The study of `claims`, with a trial every month for ten years among all who are observed and untreated."""
    cohort, _ = (folder / "analysis.toml").read_text().split("[[analysis]]")
    cohort = cohort.replace('enter = "treatment"', 'enter = "observation"\nwashout = 365')
    cohort = cohort.replace("from = 2011-01-01\nto = 2016-12-31", "from = 2009-01-01")
    (folder / "calendar.toml").write_text(cohort + _CALENDAR_TRIALS)


_CALENDAR_TRIALS = """[[analysis]]
name = "calendar trials"
command = "emulate"
exits = ["stroke", "death"]
compare = ["none", "new"]
covariates = ["age", "female", "diabetes", "admitted", "egfr"]
period = 30
trials = 120
washout = 12
pool_trials = true
at = [720]
"""
WORKLOADS: dict[str, Study] = {
    **STUDIES,
    "distinct": Registry(whole_days=False),
    "meld": Meld(),
    "exact-waitlist": ExactWaitlist(),
}

if __name__ == "__main__":
    name, subjects, kind, folder = sys.argv[1:]
    if name == "claims":
        write_study(name, folder, int(subjects), 1, kind)
        write_calendar_study(Path(folder))
        write_variants_study(Path(folder))
        sys.exit()
    if name in SHAPES:
        write_shape(name, int(subjects), Path(folder))
        sys.exit()
    write_tables(
        WORKLOADS[name],
        {table: Path(folder) / f"{table}.{kind}" for table in ("subjects", "visits")},
        int(subjects),
        1,
        kind,
    )
