"""`estimate` under every combination of right and wrong models, and the coverage of its bootstrap."""

from functools import partial
from itertools import product

import pandas as pd

import dr_engine
from benchmarks.pages import markdown
from dr_engine.studies.commands import RIGHT_HAZARD, RIGHT_MARKER
from validation.studies import Runner, bias, cohort, percent, summarised

SUBJECTS, COHORTS, TOGETHER = 8_000, 60, 10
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


def _shown(method: str, models: str) -> str | None:
    """The models that a method uses, or None if this row repeats another."""
    if models == "v alone":
        return None if method == "km" else "v alone"
    censoring, event, covariate = models.split("/")
    if method == "km":
        return "none" if models == "right/right/right" else None
    if method == "ipcw":
        return f"{censoring} / – / –" if (event, covariate) == ("right", "right") else None
    if method == "gformula":
        return f"– / {event} / {covariate}" if censoring == "right" else None
    return f"{censoring} / {event} / {covariate}"


def robustness(study: str, runner: Runner) -> str:
    count = runner.count(COHORTS)
    batches = [range(first, min(first + TOGETHER, count)) for first in range(0, count, TOGETHER)]
    found = summarised(runner.tables(partial(_batch, study), batches), study, ["method", "models"])
    cells = {(row.method, row.models, row.group, row.time): row for row in found.itertuples()}
    rows = []
    for method, models in product(("km", "ipcw", "gformula", "dr", "aipcw"), found.models.unique()):
        if shown := _shown(method, models):
            late = [cells[method, models, arm, 5] for arm in "01"]
            efficiency = [
                sum(cells["ipcw", "right/right/right", a, t].sd / cells[method, models, a, t].sd for a in "01") / 2
                for t in (3, 5)
            ]
            biases = [bias(cells[method, models, arm, time]) for time in (3, 5) for arm in "01"]
            rows.append(
                [
                    method,
                    shown,
                    *biases,
                    "{:.2f}, {:.2f}".format(*efficiency),
                    percent((late[0].coverage + late[1].coverage) / 2),
                ]
            )
    header = [
        "method",
        "censoring / event / covariate",
        "t=3, arm 0",
        "t=3, arm 1",
        "t=5, arm 0",
        "t=5, arm 1",
        "efficiency",
        "coverage",
    ]
    return f"{count} cohorts of {SUBJECTS:,}.\n\n{markdown(header, rows)}"


def _bootstrapped(number: int) -> pd.DataFrame:
    data = cohort("harsh", 600, number)
    options = {"visits": data["visits"], "visit_time": "at", "group": "arm", "at": 5, "method": "aipcw", "threads": 1}
    return dr_engine.estimate(
        data["subjects"], **options, **_models(True, True, True), draws=3, bootstrap=200, seed=number
    ).table


def bootstrap_coverage(runner: Runner) -> str:
    found = summarised(runner.tables(_bootstrapped, range(runner.count(1_000))), "harsh", [])
    rows = [
        [r.quantity, r.group, r.cohorts, f"{r.truth:.4f}", f"{r.sd:.4f}", f"{r.std_error:.4f}", percent(r.coverage)]
        for r in found.itertuples()
    ]
    return markdown(["quantity", "group", "cohorts", "truth", "SD", "median SE", "coverage"], rows)
