"""Dated records, in which a cause and its effect fall in one period: --timing auto against grid."""

from functools import partial

import pandas as pd

import dr_engine
from dr_engine.studies.commands import study_analyses
from validation.studies import Runner, cohort, summarised

SUBJECTS = 2_000
_NATURAL = {"period": 30, "grace": None, "strategy": ["0: drug == 0", "1: true"]}
# By name: the study, what differs from the command that `simulate` suggests for it, and the number of cohorts.
DESIGNS = {
    "crossover": ("crossover", {}, 200),
    "delayed": ("delayed", {}, 100),
    "referral": ("referral", {}, 600),
    "bystanders": ("bystanders", {}, 100),
    "inert": ("inert", _NATURAL, 200),
    "inert, with grace": ("inert", {}, 200),
}


def _analysed(design: str, number: int) -> pd.DataFrame:
    study, changes, _ = DESIGNS[design]
    data, ((analysis, options),) = cohort(study, SUBJECTS, number), study_analyses(study, "", "csv").items()
    options |= changes | {"data": data["subjects"], "visits": data["visits"], "threads": 1, "seed": number}
    run = partial(getattr(dr_engine, analysis), **options)
    auto = run(method="km,ipcw,aipcw,tmle" if analysis == "estimate" else "km,ipcw,tmle").table
    grid = run(method="tmle", timing="grid").table
    table = pd.concat([auto.assign(timing="auto"), grid.assign(timing="grid")])
    return table.query("quantity in ('risk', 'risk_difference')")


def summary(runner: Runner, design: str) -> pd.DataFrame:
    study, _, count = DESIGNS[design]
    tables = runner.tables(partial(_analysed, design), range(runner.count(count)))
    return summarised(tables, study, SUBJECTS, ["timing", "method"]).assign(study=design)


def traps(runner: Runner) -> pd.DataFrame:
    return pd.concat(summary(runner, design) for design in DESIGNS)
