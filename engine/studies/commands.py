"""The analysis that suits each simulated study. Nothing heavy is imported, since `--help` shows these."""

from pathlib import PurePath
from typing import Any, Literal

from dr_engine.conventions import shell
from dr_engine.conventions.option_fields import flag_name

StudyName = Literal[
    "trial",
    "trial-30",
    "trial-20",
    "trial-10",
    "harsh",
    "harsh-competing",
    "prevention",
    "registry",
    "waitlist",
    "waitlist-mixed",
    "truncated",
    "therapy",
    "crossover",
    "delayed",
    "bystanders",
    "referral",
    "inert",
    "claims",
]
RIGHT_HAZARD = "v + I(marker < 0)"
RIGHT_MARKER = "marker ~ C(period):(lag(marker) + lag(marker, 2) + lag(marker, 3) + lag(marker, 4))"
_VISITS = {"visits": "visits", "visit_time": "at"}
_TRIAL = _VISITS | {
    "group": "arm",
    "at": "3,5",
    "censoring_model": RIGHT_HAZARD,
    "event_model": RIGHT_HAZARD,
    "covariate_model": RIGHT_MARKER,
}
_PREVENTION = _VISITS | {"group": "arm", "at": "60", "covariates": ",".join([*(f"x{j}" for j in range(1, 12)), "tc"])}
_DATED = {"visits": "visits", "visit_time": "day"}
_A_YEAR = _DATED | {"period": "10", "at": "360"}
_CROSSOVER = _A_YEAR | {"group": "arm", "censored": "0,2", "covariates": "progressed"}
_INERT = _DATED | {"treatment": "drug", "covariates": "lab", "period": "90", "at": "720", "grace": "3"}

_ANALYSES: dict[str, dict[str, dict[str, Any]]] = {
    "trial": {"estimate": _TRIAL},
    "harsh": {"estimate": _TRIAL},
    "prevention": {"estimate": _PREVENTION},
    "registry": {
        "ate": {"treatment": "a", "covariates": "x1,x2,x3,x4,x5,x6", "at": "365"},
        "curve": {"group": "a", "at": "365,1825"},
    },
    "waitlist": {"landmark": _VISITS | {"state": "score", "informative": "2", "at": "3,7,30,90"}},
    "truncated": {"cox": {"truncation": "window", "model": "z"}},
    "therapy": {"emulate": _VISITS | {"treatment": "drug", "covariates": "x1,x2,x3,marker,flag", "at": "12,24"}},
    "crossover": {"estimate": _CROSSOVER},
    "delayed": {"estimate": _CROSSOVER},
    "bystanders": {"estimate": _A_YEAR | {"covariates": "x,age,dose,lab"}},
    "referral": {"estimate": _A_YEAR | {"covariates": "x,lab"}},
    "inert": {"emulate": _INERT},
}


def study_analyses(study: str, folder: str, kind: str) -> dict[str, dict[str, Any]]:
    """The data and options of each suitable analysis, the main one first."""

    def located(name: str) -> str:
        return str(PurePath(folder) / f"{name}.{kind}")

    return {
        analysis: {
            "data": located("subjects"),
            **options,
            **({"visits": located("visits")} if "visits" in options else {}),
        }
        for analysis, options in _ANALYSES[study.partition("-")[0]].items()
    }


def example_command(study: str, folder: str, kind: str, analysis: str | None = None) -> str:
    if study == "claims":  # whose tables are no cohort yet
        return shell.joined(["dr-engine", "run", str(PurePath(folder) / "analysis.toml")])
    analyses = study_analyses(study, folder, kind)
    analysis = analysis or next(iter(analyses))
    options = analyses[analysis]
    words = [word for name, value in options.items() if name != "data" for word in (flag_name(name), value)]
    return shell.joined(["dr-engine", analysis, options["data"], *words])
