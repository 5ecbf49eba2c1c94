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
    from dr_engine.sql.execution.executor import Executor
    from dr_engine.sql.sources.opening import Sources

EntryPoint = Callable[["Executor", "Sources", Any], "Findings"]


@dataclass(frozen=True)
class Analysis:
    options: type[AnalysisOptions]
    load: Callable[[], EntryPoint]


def _estimate() -> EntryPoint:
    from dr_engine.analyses.estimate.analysis import estimate

    return estimate


def _curve() -> EntryPoint:
    from dr_engine.analyses.curve.analysis import curve

    return curve


def _cox() -> EntryPoint:
    from dr_engine.analyses.cox.analysis import cox

    return cox


def _ate() -> EntryPoint:
    from dr_engine.analyses.ate.analysis import ate

    return ate


def _landmark() -> EntryPoint:
    from dr_engine.analyses.landmark.analysis import landmark

    return landmark


def _emulate() -> EntryPoint:
    from dr_engine.analyses.emulate.analysis import emulate

    return emulate


ANALYSES = {
    "estimate": Analysis(EstimateOptions, _estimate),
    "curve": Analysis(CurveOptions, _curve),
    "cox": Analysis(CoxOptions, _cox),
    "ate": Analysis(AteOptions, _ate),
    "landmark": Analysis(LandmarkOptions, _landmark),
    "emulate": Analysis(EmulateOptions, _emulate),
}
