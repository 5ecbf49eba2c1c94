"""The rows and plots of competing risks, hazard ratios and sensitivity analyses, in whichever analysis."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from dr_engine.conventions.journal import Journal
from dr_engine.conventions.option_fields import label
from dr_engine.conventions.wording import placeholder
from dr_engine.inference.contrasts import Contrast, Grouped
from dr_engine.inference.intervals import Estimate, percentile
from dr_engine.results.figures import Curves, Line, Surface
from dr_engine.results.findings import COMPETING, Findings
from dr_engine.results.reporter import Reporter
from dr_engine.sql.cohort.cohort import Cohort

# --competing-risks and --hazard-ratio: their rows and curves, in whichever analysis.


def lacks_competing_events(journal: Journal, cohort: Cohort) -> bool:
    if lacks := not cohort.exit_types_with("competing"):
        journal.warn("--competing-risks is not used: every status is read as the event or as censored.")
    return lacks


def lacks_a_contrast(journal: Journal, groups: Sequence[str]) -> bool:
    if lacks := len(groups) < 2:
        journal.warn("--hazard-ratio is not used: there is only one group or strategy.")
    return lacks


def report_competing(reporter: Reporter, method: str, risks: Grouped, times: np.ndarray) -> None:
    reporter.by_group(method, "competing_risk", risks, times, "risk")
    reporter.contrasts(method, "competing_risk", risks, times, ratio=False)


def report_ratio(reporter: Reporter, method: str, g: int, log_ratio: Contrast, times: np.ndarray) -> None:
    """Group g's hazard ratio against the reference. One that is 0 or infinite is left empty."""
    ratio = np.exp(np.where(np.isfinite(log_ratio.value), log_ratio.value, np.nan))
    replicates = None if log_ratio.replicates is None else np.exp(log_ratio.replicates)
    variance, group = ratio**2 * log_ratio.variance, reporter.against_reference(g)
    reporter.add(method, "hazard_ratio", ratio, variance, replicates, scale="log", test=True, group=group, time=times)


def beside_competing(figure: Curves, competing: Sequence[Line]) -> Curves:
    """The main curves, and those of the competing events in dashes."""
    lines = [replace(line, variant="{event}") for line in figure.lines]
    lines += [replace(line, variant=COMPETING) for line in competing]
    return replace(
        figure, title=figure.title.replace("Risk of {outcome}", "Risks of {event} and {competing}"), lines=lines
    )


# The rows and the plot of a sensitivity analysis, from each group's risk under each factor of its hazard.

NONE, ALL = "none", "all"  # of the censored have the event
_SEARCHED, _PLOTTED, _MOST_PLOTS = 801, 61, 6
_USUAL_REACH = 10


@dataclass(frozen=True)
class Scenarios:
    """`risks` are (groups, factors, times), for the `reported` factors and then those of the `grid`.

    Tipping points are found at the position `answer` among the `times`.
    """

    reported: np.ndarray
    grid: np.ndarray
    risks: Grouped
    times: np.ndarray
    answer: int

    def along(self, g: int, factors: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """A group's risk (factors,) at the answer's time, and any replicates of it, for factors within the grid."""
        from scipy.interpolate import CubicSpline

        weights = CubicSpline(np.log(self.grid), np.eye(len(self.grid)))(np.log(factors)).T
        cell, drawn = np.s_[..., g, len(self.reported) :, self.answer], self.risks.replicates
        return self.risks.value[cell] @ weights, None if drawn is None else drawn[cell] @ weights


def pair_term(compared: str, reference: str) -> str:
    return f"{compared} vs {reference}"


def report_sensitivity(findings: Findings, reporter: Reporter, method: str, scenarios: Scenarios) -> None:
    risks, times, r = scenarios.risks, scenarios.times, reporter.reference
    terms = [NONE, *map(label, scenarios.reported[1:-1]), ALL]

    def drawn(g: int, i: int) -> np.ndarray | None:
        return None if risks.replicates is None else risks.replicates[:, g, i]

    for (i, term), (g, group) in product(enumerate(terms), enumerate(reporter.groups)):
        reporter.add(
            method, "sensitivity_risk", risks.value[g, i], np.nan, drawn(g, i), group=group, term=term, time=times
        )
    others = [g for g in range(len(reporter.groups)) if g != r]
    for g, (i, compared), (j, reference) in product(others, enumerate(terms), enumerate(terms)):
        reporter.add(
            method,
            "sensitivity_difference",
            risks.value[g, i] - risks.value[r, j],
            np.nan,
            None if risks.replicates is None else risks.replicates[:, g, i] - risks.replicates[:, r, j],
            test=True,
            group=reporter.against_reference(g),
            term=pair_term(compared, reference),
            time=times,
            withheld=risks.eventless[g] | risks.eventless[r],
        )
    time = times[scenarios.answer]
    for count, g in enumerate(others):
        difference = _difference(scenarios, g, r, reporter.level)
        points = {g: _tipping_point(difference, scenarios.grid, 0), r: _tipping_point(difference, scenarios.grid, 1)}
        for varied, point in points.items():
            group = reporter.against_reference(g)
            reporter.rows.add(method, "tipping_point", point, group=group, term=reporter.groups[varied], time=time)
        if count < _MOST_PLOTS and np.isfinite(risks.value[[g, r], 0, scenarios.answer]).all():
            factors = _plotted(scenarios, [point.value for point in points.values()])
            name = "sensitivity" if len(others) == 1 else f"sensitivity, {reporter.against_reference(g)}"
            findings.figures[name] = _surface(reporter, g, method, time, factors, difference(factors[:, None], factors))


Difference = Callable[[np.ndarray, np.ndarray], Estimate]  # from the group's factors and the reference's


def _difference(scenarios: Scenarios, g: int, reference: int, level: float) -> Difference:
    has_interval = not scenarios.risks.eventless[[g, reference], scenarios.answer].any()

    def between(compared: np.ndarray, other: np.ndarray) -> Estimate:
        compared, other = np.broadcast_arrays(compared, other)
        (one, drawn), (two, against) = scenarios.along(g, compared.ravel()), scenarios.along(reference, other.ravel())
        estimate = Estimate(one - two)
        if drawn is not None and against is not None and has_interval:
            estimate = percentile(one - two, drawn - against, level)
        return Estimate(
            *(np.broadcast_to(part, compared.size).reshape(compared.shape) for part in vars(estimate).values())
        )

    return between


def _tipping_point(difference: Difference, grid: np.ndarray, side: int) -> Estimate:
    """The factor on one `side` at which the difference is 0, between those at which its interval reaches 0."""
    factors, unchanged = np.geomspace(grid[0], grid[-1], _SEARCHED), np.ones(1)
    differences = difference(unchanged, factors) if side else difference(factors, unchanged)
    rising = (
        (-differences.value, -differences.lower, -differences.upper)
        if side
        else (differences.value, differences.upper, differences.lower)
    )
    value, lower, upper = (_crossing(factors, curve) for curve in rising)
    return Estimate(value, np.nan, lower, upper)


def _crossing(factors: np.ndarray, rising: np.ndarray) -> float:
    """NaN if the curve does not pass through 0."""
    if not rising[0] < 0 < rising[-1]:
        return np.nan
    return float(np.exp(np.interp(0, np.maximum.accumulate(rising), np.log(factors))))


def _plotted(scenarios: Scenarios, tipping_points: list[float]) -> np.ndarray:
    """Wide enough for the user's factors, and for the nearer tipping point."""
    nearer = np.fmin.reduce(np.abs(np.log([np.nan, *tipping_points])))
    reach = np.nanmax([np.log(_USUAL_REACH), *np.abs(np.log(scenarios.reported[1:-1])), 1.2 * nearer])
    return np.exp(np.linspace(-1, 1, _PLOTTED) * min(reach, np.log(scenarios.grid[-1])))


def _surface(
    reporter: Reporter, g: int, method: str, time: float, factors: np.ndarray, differences: Estimate
) -> Surface:
    compared, reference = (placeholder("group", reporter.groups[each]) for each in (g, reporter.reference))
    return Surface(
        title=f"Difference in risk of {{outcome}} by {placeholder('time', repr(float(time)))}, {compared} against "
        f"{reference}, if the censored had another hazard ({method})",
        x_label=f"Factor of the hazard of the censored, {reference}",
        y_label=f"Factor of the hazard of the censored, {compared}",
        factors=factors,
        values=100 * differences.value,
        lower=100 * differences.lower,
        upper=100 * differences.upper,
        level=reporter.level,
    )
