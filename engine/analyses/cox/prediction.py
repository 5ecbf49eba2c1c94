"""`--predict`: each profile's risk and survival, from the fitted model and one of each competing event."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from dr_engine.analyses.cox.estimation import Regression, fit_regression, refitted
from dr_engine.analyses.cox.layout import Layout, last_exits, reported_times
from dr_engine.analyses.cox.options import CoxOptions
from dr_engine.analyses.cox.predicted_curves import Predicted, with_predictive_ties
from dr_engine.analyses.cox.prediction_variance import gradients, jackknifed, model_based
from dr_engine.analyses.cox.profiles import Profiles
from dr_engine.conventions.errors import EstimationError, listing
from dr_engine.conventions.journal import Journal
from dr_engine.conventions.times import later, reached
from dr_engine.models.cox.partial_likelihood import CoxPoint
from dr_engine.models.sample import Sample
from dr_engine.results.figures import Curves, Line, thinned
from dr_engine.results.findings import Findings
from dr_engine.results.reporter import Reporter
from dr_engine.sql.cohort.cohort import Cohort

_NUMBERS, _MOST_ESTIMANDS, _MOST_PLOTTED = 2**22, 64, 12  # a pass holds estimands x event times


@dataclass(frozen=True)
class Prediction:
    """`regressions` has the event of interest first. `last` is the end of follow-up in each profile's stratum."""

    layout: Layout
    profiles: Profiles
    regressions: list[Regression]
    at: np.ndarray
    last: np.ndarray

    def of(self, points: Sequence[CoxPoint], profile: int, replicate: int = 0) -> tuple[Predicted, np.ndarray]:
        """And the positions of `at` in its curves."""
        predicted = Predicted.of(points, self.profiles.design[:, profile], self.profiles.stratum[profile], replicate)
        return predicted, predicted.reached(reached(self.layout.times, self.at))

    def values(self, points: Sequence[CoxPoint], replicate: int = 0) -> np.ndarray:
        """Risk and survival, as (profiles, 2, times)."""
        predictions = (self.of(points, profile, replicate) for profile in range(len(self.last)))
        values = np.array([predicted.curves()[:, positions] for predicted, positions in predictions])
        return np.where(later(self.at, self.last[:, None, None]), np.nan, values)

    def replicates(self, sample: Sample, point: CoxPoint, coefficients: np.ndarray) -> np.ndarray:
        """The same for a batch, whose first model has been refitted; NaN where a fit has failed."""
        points, failed = [point], np.isnan(coefficients[:, self.regressions[0].free]).any(1)
        for regression in self.regressions[1:]:
            point, (coefficients,) = refitted(regression, sample, ())
            points.append(point)
            failed |= np.isnan(coefficients[:, regression.free]).any(1)
        points = with_predictive_ties(points)
        values = np.array([self.values(points, replicate) for replicate in range(sample.replicates)])
        return np.where(failed[:, None, None, None], np.nan, values)


def prepare(cohort: Cohort, layout: Layout, main: Regression, profiles: Profiles, options: CoxOptions) -> Prediction:
    sample, model, regressions = main.fitter.sample, layout.model, [main]
    for code in () if options.fine_gray else cohort.exit_types_with("competing"):
        if cohort.exit_types[code].count:
            name = f"status {cohort.exit_types[code].label} Cox"
            competing = replace(model, name=name, risk=replace(model.risk, events=[code]))
            try:
                regressions.append(fit_regression(sample, competing, truncated=False))
            except EstimationError as fault:
                raise EstimationError(
                    f"--predict needs a model of status {cohort.exit_types[code].label} too. {fault}"
                ) from None
    last = last_exits(sample.executor, layout)
    return Prediction(layout, profiles, regressions, reported_times(layout, last, options), last[profiles.stratum])


def report_predictions(
    journal: Journal,
    findings: Findings,
    reporter: Reporter,
    prediction: Prediction,
    replicates: np.ndarray | None,
    *,
    robust: bool,
    time_label: str,
) -> None:
    main, names, at = prediction.regressions[0], prediction.profiles.names, prediction.at
    points = with_predictive_ties([regression.fit.point for regression in prediction.regressions])
    values = prediction.values(points)
    variances = np.full(values.shape, np.nan)
    if replicates is None:
        variances = _variances(prediction, points, values, robust=robust)
    # One minus Fine and Gray's risk is not the chance of being free of events.
    quantities = [("risk", "risk"), ("survival", "log-log")][: 1 if main.fitter.model.risk.competing else 2]
    is_unsettled, lines = bool(((main.finite != main.free) | main.lone).any()), []
    for p, name in enumerate(names):
        for q, (quantity, scale) in enumerate(quantities):
            drawn = None if replicates is None else replicates[:, p, q]
            labels: dict[str, Any] = {"group": name, "time": at}
            # A risk of 0 has seen no event, nor has a survival of 1.
            estimate = reporter.add(
                main.method,
                quantity,
                values[p, q],
                variances[p, q],
                drawn,
                scale=scale,
                withheld=is_unsettled | (values[p, q] == q),
                **labels,
            )
            if findings.shown:
                findings.shown.add(main.method, quantity, estimate, **labels)
            if quantity == "risk" and p < _MOST_PLOTTED:
                lines.append(_line(prediction, points, p, (at, estimate.interval.lower, estimate.interval.upper)))
    shown = f"the first {_MOST_PLOTTED} profiles" if len(names) > _MOST_PLOTTED else "each profile"
    title = f"Predicted risk of {{outcome}} for {shown}, with {100 * reporter.level:g}% intervals"
    findings.figures["predictions"] = Curves(title, time_label, "Risk", lines)
    _warn(journal, prediction, values, is_unsettled=is_unsettled)


def _variances(prediction: Prediction, points: Sequence[CoxPoint], values: np.ndarray, *, robust: bool) -> np.ndarray:
    """From one model, survival is one minus risk. `values` that are NaN get none."""
    regressions, variances = prediction.regressions, np.full(values.shape, np.nan)
    cells = iter(np.argwhere(~np.isnan(values[:, : min(2, len(points))])))
    size = int(np.clip(_NUMBERS // max(1, len(prediction.layout.times)), 1, _MOST_ESTIMANDS))
    while batch := list(islice(cells, size)):
        predicted = {p: prediction.of(points, p) for p in {cell[0] for cell in batch}}
        estimands = [(predicted[p][0], prediction.profiles.design[:, p], q, predicted[p][1][t]) for p, q, t in batch]
        slopes, place = gradients(points, estimands), tuple(np.array(batch).T)
        if robust or len(points) > 1:
            variances[place] = jackknifed(regressions, points, slopes, prediction.layout.clusters)
        else:
            variances[place] = model_based(regressions[0], slopes[0])
    return variances if len(points) > 1 else variances[:, [0, 0]]


def _line(
    prediction: Prediction, points: Sequence[CoxPoint], profile: int, bars: tuple[np.ndarray, np.ndarray, np.ndarray]
) -> Line:
    predicted, times = prediction.of(points, profile)[0], prediction.layout.times
    x = np.concatenate([[min(times[0], 0.0)], times[predicted.time_ranks - 1], prediction.last[[profile]]])
    risk = predicted.curves()[0]
    kept = thinned(len(x))
    name = prediction.profiles.names[profile]
    return Line(name, x[kept], np.append(risk, risk[-1])[kept], bars=bars, source=("", name, ""))


def _warn(journal: Journal, prediction: Prediction, values: np.ndarray, *, is_unsettled: bool) -> None:
    names, unfollowed = np.array(prediction.profiles.names), later(prediction.at, prediction.last[:, None])
    if unfollowed.any():
        journal.warn(
            f"Predictions past the end of follow-up are empty, for the profile {listing(names[unfollowed.any(1)], 3)}."
        )
    if (impossible := np.isnan(values[:, 0]) & ~unfollowed).any():
        journal.warn(
            f"For the profile {listing(names[impossible.any(1)], 3)}, the causes' hazards add up to more than 1 "
            "where few are at risk, so later predictions are empty. Use an earlier --at."
        )
    if is_unsettled:
        journal.warn("A coefficient has no variance, so the predictions have no intervals.")
    if (eventless := values[:, 0] == 0).any():
        journal.warn(
            f"For the profile {listing(names[eventless.any(1)], 3)}, the risk is 0 only because no event has been seen "
            "by then, in its stratum if there are any. It has no interval."
        )
    if not all(regression.free.all() for regression in prediction.regressions):
        journal.warn(
            "A dropped term counts for nothing in the predictions, which hold only for profiles like the cohort."
        )
