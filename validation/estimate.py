"""`estimate` under right and wrong models and under its defaults, and the coverage of its intervals."""

from functools import partial
from itertools import product

import pandas as pd

import dr_engine
from dr_engine.studies.commands import RIGHT_HAZARD, RIGHT_MARKER
from validation.cohorts import COHORTS, Clinic
from validation.studies import Runner, cohort, summarised

SUBJECTS, TOGETHER = 8_000, 10
WORDS = {True: "right", False: "wrong"}
# Events follow a complementary log-log model, which a logistic one matches exactly only when saturated.
RIGHT_EVENT = "v * I(marker < 0)"


def _models(censoring: bool, event: bool, covariate: bool) -> dict[str, str]:
    return {
        "censoring_model": RIGHT_HAZARD if censoring else "exp(marker)",
        "event_model": RIGHT_EVENT if event else "exp(marker)",
        "covariate_model": RIGHT_MARKER if covariate else "marker ~ 1",
    }


def _batch(study: str, numbers: range) -> pd.DataFrame:
    """Models are fitted by group, so several cohorts can share a run as groups of their own."""
    drawn = [cohort(study, SUBJECTS, number) for number in numbers]
    subjects, visits = (
        pd.concat(each[name].assign(id=each[name].id + i * SUBJECTS) for i, each in enumerate(drawn))
        for name in ("subjects", "visits")
    )
    subjects["arm"] += 2 * (subjects.id // SUBJECTS)
    settings = {"/".join(WORDS[each] for each in right): _models(*right) for right in product((True, False), repeat=3)}
    settings["v alone"] = {"covariates": "v"}
    found = []
    for name, models in settings.items():
        options = {"visits": visits, "visit_time": "at", "group": "arm", "at": [3, 5], "draws": 6, "threads": 1}
        table = dr_engine.estimate(subjects, **options, **models, seed=numbers[0]).table.query("quantity == 'risk'")
        found.append(table.assign(models=name, group=(table.group.astype(int) % 2).astype(str)))
    return pd.concat(found)


def robustness(runner: Runner) -> pd.DataFrame:
    count, found = runner.count(60), []
    batches = [range(first, min(first + TOGETHER, count)) for first in range(0, count, TOGETHER)]
    for study in ("trial-30", "trial-20", "trial-10", "harsh", "harsh-competing"):
        found.append(summarised(runner.tables(partial(_batch, study), batches), study, SUBJECTS, ["method", "models"]))
    return pd.concat(found)


def _bootstrapped(number: int) -> pd.DataFrame:
    data = cohort("harsh", 600, number)
    options = {"visits": data["visits"], "visit_time": "at", "group": "arm", "at": 5, "method": "aipcw", "threads": 1}
    return dr_engine.estimate(
        data["subjects"], **options, **_models(True, True, True), draws=3, bootstrap=200, seed=number
    ).table


def bootstrap_coverage(runner: Runner) -> pd.DataFrame:
    return summarised(runner.tables(_bootstrapped, range(runner.count(1_000))), "harsh", 600, ["method"])


def _by_default(study: str, number: int) -> pd.DataFrame:
    data = cohort(study, 1_000, number)
    options = {"visits": data["visits"], "visit_time": "at", "period": 10, "at": 360, "threads": 1, "seed": number}
    result = dr_engine.estimate(data["subjects"], covariates="x,log(lab)", **options)
    return result.table.assign(warned=any("means part" in warning for warning in result.warnings))


def defaults(runner: Runner) -> pd.DataFrame:
    """Only --covariates is given: a spline time effect, the default covariate model, and automatic draws."""
    studies = [name for name, study in COHORTS.items() if isinstance(study, Clinic)]
    numbers = range(runner.count(200))
    return pd.concat(summarised(runner.tables(partial(_by_default, s), numbers), s, 1_000, ["method"]) for s in studies)


def _late_entrants(number: int) -> pd.DataFrame:
    data = cohort("staggered", 400, number)["subjects"]
    options = {"covariates": "x,entry", "period": 10, "at": 180, "method": "aipcw"}
    return pd.concat(
        dr_engine.estimate(data, bootstrap=count, seed=number, threads=1, **options).table.assign(interval=kind)
        for kind, count in (("analytic", 0), ("bootstrap", 200))
    )


def staggered_entry(runner: Runner) -> pd.DataFrame:
    return summarised(runner.tables(_late_entrants, range(runner.count(200))), "staggered", 400, ["method", "interval"])
