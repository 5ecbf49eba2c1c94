"""Cohorts on which straight lines are the wrong form. The treatment does nothing, so every true difference is 0."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from dr_engine.studies.study import FollowUp, Tables, TrueValue, expit

Predictor = Callable[[np.ndarray], np.ndarray]  # of four standard normals, as (4, subjects)


def _followed(
    generator: np.random.Generator, ids: np.ndarray, treating: np.ndarray, hazard: np.ndarray
) -> pd.DataFrame:
    """From the log-odds of treatment and the log hazard ratio. Some are lost at random, and the study ends at 6."""
    event, lost = generator.exponential(30 / np.exp(hazard)), generator.exponential(20, len(ids)).clip(max=6)
    time = np.ceil(365 * np.minimum(event, lost)) / 365
    treated = generator.random(len(ids)) < expit(treating)
    return pd.DataFrame({"id": ids, "time": time, "status": 1 * (event <= lost), "trt": 1 * treated})


class NoEffect:
    analysis: ClassVar = "ate"
    options: ClassVar[dict[str, Any]] = {"treatment": "trt", "covariates": "a,b,c,d", "at": 5}
    adapting: ClassVar[dict[str, Any]] = {"adapt": True}

    def truth(self) -> list[TrueValue]:
        return [("risk_difference", "1 vs 0", "", self.options["at"], 0.0)]


@dataclass(frozen=True)
class Confounded(NoEffect):
    """The analyst has what is `seen` of the four."""

    treating: Predictor
    hazard: Predictor
    seen: Predictor = np.asarray

    def draw(self, generator: np.random.Generator, ids: np.ndarray) -> Tables:
        z = generator.standard_normal((4, len(ids)))
        subjects = _followed(generator, ids, self.treating(z), self.hazard(z))
        return {"subjects": subjects.assign(**dict(zip("abcd", self.seen(z).round(4), strict=True)))}


def _as_kang_and_schafer_see_them(z: np.ndarray) -> np.ndarray:
    return np.array(
        [np.exp(z[0] / 2), z[1] / (1 + np.exp(z[0])) + 10, (z[0] * z[2] / 25 + 0.6) ** 3, (z[1] + z[3] + 20) ** 2]
    )


@dataclass(frozen=True)
class Codes(NoEffect):
    """Of so many codes, with prevalences from 1% to 20%, ten raise both the chance of treatment and the hazard."""

    codes: int = 500
    options: ClassVar = NoEffect.options | {"covariates": "age"}
    adapting: ClassVar = {"candidates": "dx_*"}

    def draw(self, generator: np.random.Generator, ids: np.ndarray) -> Tables:
        prevalence = np.geomspace(0.2, 0.01, self.codes, dtype=np.float32)[:, None]
        has = (generator.random((self.codes, len(ids)), np.float32) < prevalence).astype(np.int8)
        age, burden = generator.standard_normal(len(ids)), has[:: self.codes // 20][:10].sum(0)
        subjects = _followed(generator, ids, -1 + 0.3 * age + 0.7 * burden, -0.4 + 0.4 * age + 0.5 * burden)
        codes = pd.DataFrame(has.T, columns=[f"dx_{j}" for j in range(self.codes)])
        return {"subjects": pd.concat([subjects.assign(age=(60 + 10 * age).round()), codes], axis=1)}


@dataclass(frozen=True)
class SquaredMarker(NoEffect):
    """A marker drifts from month to month. Both high and low values bring treatment, and the event."""

    analysis: ClassVar = "emulate"
    options: ClassVar = {"visit_time": "at", "treatment": "drug", "covariates": "x,marker", "at": 6}

    def draw(self, generator: np.random.Generator, ids: np.ndarray) -> Tables:
        follow, (x, marker) = FollowUp(generator, ids, 6), generator.standard_normal((2, len(ids)))
        drug = np.zeros(len(ids), bool)
        for month in range(6):
            liking = np.where(drug, 2.5, -2.8 if month else -0.8) + 0.3 * marker**2 + 0.2 * x
            drug = generator.random(len(ids)) < expit(liking)
            follow.measure(month, marker=marker.round(3), drug=1 * drug)
            follow.end(month + 1, 1, expit(-3.8 + 0.3 * marker**2 + 0.3 * x))
            follow.end(month + 1, 0, 0.02)
            marker = generator.normal(0.8 * marker, 0.6)
        return _within_the_month(generator, follow.tables(x=x.round(3)))


@dataclass(frozen=True)
class Refills(NoEffect):
    """A supply lasts three months, and nearly all who stop do so when it runs out: the more so with a high marker."""

    analysis: ClassVar = "emulate"
    options: ClassVar = SquaredMarker.options | {"at": 13}

    def draw(self, generator: np.random.Generator, ids: np.ndarray) -> Tables:
        follow, (x, marker) = FollowUp(generator, ids, 13), generator.standard_normal((2, len(ids)))
        drug = generator.random(len(ids)) < expit(0.4 * marker + 0.2 * x)
        for month in range(13):
            stopping = (-1.5 if month % 3 == 0 else -5) + 0.6 * marker
            drug ^= (generator.random(len(ids)) < expit(np.where(drug, stopping, -4 + 0.4 * marker))) & (month > 0)
            follow.measure(month, marker=marker.round(3), drug=1 * drug)
            follow.end(month + 1, 1, expit(-4.2 + 0.6 * marker + 0.3 * x))
            follow.end(month + 1, 0, 0.01)
            marker = generator.normal(0.8 * marker, 0.6)
        return _within_the_month(generator, follow.tables(x=x.round(3)))


def _within_the_month(generator: np.random.Generator, tables: Tables) -> Tables:
    subjects = tables["subjects"]
    early = subjects.status * generator.integers(0, 30, len(subjects)) / 30
    return tables | {"subjects": subjects.assign(time=subjects.time - early)}


FORMS: dict[str, Any] = {
    "straight": Confounded(lambda z: -0.3 + 0.6 * z[0] + 0.3 * z[1], lambda z: 0.4 * z[0] + 0.3 * z[2]),
    "curved": Confounded(lambda z: -1 + 0.5 * z[0] ** 2 + 0.3 * z[1], lambda z: 0.3 * z[0] ** 2 + 0.3 * z[1]),
    "product": Confounded(lambda z: -0.3 + 0.6 * z[0] * z[1] + 0.3 * z[2], lambda z: 0.4 * z[0] * z[1] + 0.3 * z[2]),
    "threshold": Confounded(lambda z: -1.5 + 2.5 * (z[0] < -1) + 0.3 * z[1], lambda z: (z[0] < -1) + 0.3 * z[1]),
    "a marker's square": SquaredMarker(),
    "refills": Refills(),
    "10 of 500 codes": Codes(),
    "Kang and Schafer": Confounded(
        lambda z: np.array([-1, 0.5, -0.25, -0.1]) @ z,
        lambda z: np.array([0.6, 0.3, 0.3, 0.3]) @ z,
        _as_kang_and_schafer_see_them,
    ),
}
