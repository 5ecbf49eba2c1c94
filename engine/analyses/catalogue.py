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
from dr_engine.conventions.schedule import BOOTSTRAP, CHOOSE, ESTIMATE, FIT, READ, REPORT, WEIGH, Plan
from dr_engine.options import AnalysisOptions

if TYPE_CHECKING:
    from dr_engine.model_form.adapted import Adapted
    from dr_engine.results.findings import Findings
    from dr_engine.sql.cohort.cohort import Cohort
    from dr_engine.sql.execution.executor import Executor
    from dr_engine.sql.sources.opening import Sources


@dataclass(frozen=True)
class Steps:
    """The data is read once, and analysed once for each subgroup. A table of counts has no cohort.

    One with models tells which `columns` its options name, and some can `adapt` them.
    """

    read: Callable[["Executor", "Sources", Any], "Cohort | None"]
    analyse: Callable[["Executor", "Sources", Any, Any], "Findings"]
    adapt: Callable[["Executor", "Sources", "Cohort", Any], "Adapted"] | None = None
    columns: Callable[["Sources", Any], list[str]] | None = None


@dataclass(frozen=True)
class Analysis:
    """`usual` has the steps after reading, with their times as in `Plan`. `replicate` is the time of one resample."""

    options: type[AnalysisOptions]
    load: Callable[[], Steps]
    usual: dict[str, float]
    replicate: float

    def plan(self, options: AnalysisOptions, repeats: int = 1) -> Plan:
        """The analysis `repeats` in each subgroup and imputation."""
        resampling = {BOOTSTRAP: options.bootstrap * self.replicate} if options.bootstrap else {}
        choosing = {CHOOSE: 3 * self.usual[FIT]} if getattr(options, "adapts", False) else {}
        steps = choosing | self.usual | resampling | {REPORT: 0.1}
        each = [(step, time / repeats) for step, time in steps.items()]
        return [(READ, 1.0), *each * repeats]


def _estimate() -> Steps:
    from dr_engine.analyses.estimate.analysis import adapt, columns, estimate, read

    return Steps(read, estimate, adapt, columns)


def _curve() -> Steps:
    from dr_engine.analyses.curve.analysis import curve, read

    return Steps(read, curve)


def _cox() -> Steps:
    from dr_engine.analyses.cox.analysis import columns, cox, read

    return Steps(read, cox, columns=columns)


def _ate() -> Steps:
    from dr_engine.analyses.ate.analysis import ate, columns, read
    from dr_engine.analyses.ate.ate_model_form import adapt

    return Steps(read, ate, adapt, columns)


def _landmark() -> Steps:
    from dr_engine.analyses.landmark.analysis import landmark, read

    return Steps(read, landmark)


def _emulate() -> Steps:
    from dr_engine.analyses.emulate.analysis import adapt, columns, emulate, read

    return Steps(read, emulate, adapt, columns)


ANALYSES = {
    "estimate": Analysis(EstimateOptions, _estimate, {FIT: 1.1, WEIGH: 0.1, ESTIMATE: 1.4}, 0.8),
    "curve": Analysis(CurveOptions, _curve, {ESTIMATE: 0.5}, 1.0),
    "cox": Analysis(CoxOptions, _cox, {FIT: 2.0}, 1.5),
    "ate": Analysis(AteOptions, _ate, {FIT: 2.0, ESTIMATE: 3.0}, 3.0),
    "landmark": Analysis(LandmarkOptions, _landmark, {WEIGH: 1.0, ESTIMATE: 2.0}, 2.0),
    "emulate": Analysis(EmulateOptions, _emulate, {FIT: 5.0, WEIGH: 0.1, ESTIMATE: 4.2}, 3.0),
}
