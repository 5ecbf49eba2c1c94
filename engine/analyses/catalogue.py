"""Every analysis, by its command's name. An entry point is imported when it is run, so that `--help` stays quick."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from dr_engine.analyses.ate.options import AteOptions
from dr_engine.analyses.cox.options import CoxOptions
from dr_engine.analyses.curve.options import CurveOptions
from dr_engine.analyses.emulate.options import EmulateOptions
from dr_engine.analyses.estimate.options import EstimateOptions
from dr_engine.analyses.landmark.options import LandmarkOptions
from dr_engine.options import AnalysisOptions

if TYPE_CHECKING:
    from dr_engine.results.findings import Findings
    from dr_engine.sql.cohort.cohort import Cohort
    from dr_engine.sql.execution.executor import Executor
    from dr_engine.sql.sources.opening import Sources


@dataclass(frozen=True)
class Steps:
    """The data is read once, and analysed once for each subgroup. A table of counts has no cohort."""

    read: Callable[["Executor", "Sources", Any], "Cohort | None"]
    analyse: Callable[["Executor", "Sources", Any, Any], "Findings"]


@dataclass(frozen=True)
class Analysis:
    options: type[AnalysisOptions]
    load: Callable[[], Steps]


def _estimate() -> Steps:
    from dr_engine.analyses.estimate.analysis import estimate, read

    return Steps(read, estimate)


def _curve() -> Steps:
    from dr_engine.analyses.curve.analysis import curve, read

    return Steps(read, curve)


def _cox() -> Steps:
    from dr_engine.analyses.cox.analysis import cox, read

    return Steps(read, cox)


def _ate() -> Steps:
    from dr_engine.analyses.ate.analysis import ate, read

    return Steps(read, ate)


def _landmark() -> Steps:
    from dr_engine.analyses.landmark.analysis import landmark, read

    return Steps(read, landmark)


def _emulate() -> Steps:
    from dr_engine.analyses.emulate.analysis import emulate, read

    return Steps(read, emulate)


ANALYSES = {
    "estimate": Analysis(EstimateOptions, _estimate),
    "curve": Analysis(CurveOptions, _curve),
    "cox": Analysis(CoxOptions, _cox),
    "ate": Analysis(AteOptions, _ate),
    "landmark": Analysis(LandmarkOptions, _landmark),
    "emulate": Analysis(EmulateOptions, _emulate),
}
