"""A registry in days, for the designs of sequential trials and of grace periods. Nothing in it keeps to the periods."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dr_engine.studies.study import FollowUp, Tables, TrueValue, expit, with_contrasts

_HORIZON, _CLOSE = 360, 720
_HAZARD_RATIO, _TRUE_SUBJECTS = 0.6, 400_000
OPTIONS = {"visit_time": "day", "treatment": "drug", "covariates": "x,lab", "period": 30, "at": _HORIZON}


@dataclass(frozen=True)
class Clinics:
    """People enter over `recruiting` days, and are seen every 30 days on average, at random, until day 720.

    A lab is measured at each visit, and the drug may then be started or stopped. The odds of a start grow by
    `uptake` in a year, and the hazard of the event by `progress`. The lab also drives the event, and loss.
    """

    options: dict[str, Any] = field(default_factory=dict)
    recruiting: int = 240
    starting: float = 0.05
    stopping: float = 0.03
    uptake: float = 2.0
    progress: float = 1.0

    @property
    def period(self) -> int:
        return (OPTIONS | self.options)["period"]

    def _live(self, generator: np.random.Generator, ids: np.ndarray, days: int) -> tuple[Tables, np.ndarray]:
        """The tables; and by period, whether each is at risk at its start, the drug then, and its untreated hazard."""
        count, follow = len(ids), FollowUp(generator, ids, days)
        x, start = (
            generator.standard_normal(count),
            generator.integers(-self.recruiting // 2, self.recruiting + 1, count),
        )
        start, lab, drug = start.clip(0), generator.normal(0.3 * x), np.zeros(count, bool)
        by_period = np.zeros((3, days // self.period, count))
        for day in range(days):
            entered, years = start <= day, day / 365
            seen = np.flatnonzero((start == day) | (entered & (generator.random(count) < 1 / 30)))
            lab[seen] = generator.normal(0.85 * lab[seen] + 0.05 * x[seen], 0.5)
            to_start = np.log(self.starting * self.uptake**years) + 0.5 * lab[seen] + 0.2 * x[seen]
            to_stop = np.log(self.stopping) - 0.3 * lab[seen]
            drug[seen] ^= generator.random(len(seen)) < expit(np.where(drug[seen], to_stop, to_start))
            if count < _TRUE_SUBJECTS:
                follow.measure(day, np.isin(np.arange(count), seen), lab=lab, drug=1 * drug)
            if day % self.period == 0:
                by_period[:2, day // self.period] = follow.present & entered, drug
            hazard = np.exp(0.5 * lab + 0.3 * x) * self.progress**years / 2_500
            by_period[2, day // self.period] += hazard
            follow.end(day + 1, 1, entered * -np.expm1(-hazard * np.where(drug, _HAZARD_RATIO, 1)))
            follow.end(day + 1, 0, entered * np.exp(0.3 * lab) / 3_000)
        if count == _TRUE_SUBJECTS:
            return {}, by_period
        tables = follow.tables(x=x, start=start)
        return tables | {"visits": tables["visits"].rename(columns={"at": "day"})}, by_period

    def draw(self, generator: np.random.Generator, ids: np.ndarray) -> Tables:
        return self._live(generator, ids, _CLOSE)[0]

    def truth(self) -> list[TrueValue]:
        """The drug does not move the lab, so each person-trial's risk under a strategy follows from its own hazards."""
        trials, washout = self.options.get("trials", 1), self.options.get("washout")
        days = self.period * (trials - 1) + _HORIZON
        at_risk, drug, hazard = self._live(np.random.default_rng(0), np.arange(_TRUE_SUBJECTS), days)[1]
        sums, count = np.zeros(2), 0
        for k in range(trials):
            eligible = (at_risk[k] > 0) & ~drug[0 if washout is None else max(0, k - washout) : k].any(0)
            own = hazard[k : k + _HORIZON // self.period, eligible]
            shares = self._starting_shares(at_risk, drug)
            treated = [own[:j].sum(0) + _HAZARD_RATIO * own[j:].sum(0) for j in range(len(shares))]
            sums += [-np.expm1(-own.sum(0)).sum(), shares @ -np.expm1(-np.array(treated)).sum(1)]
            count += eligible.sum()
        return with_contrasts(sums[:, None] / count, (_HORIZON,))

    def _starting_shares(self, at_risk: np.ndarray, drug: np.ndarray) -> np.ndarray:
        """In which period of the trial the strategy starts the drug: as those do who start in the grace period."""
        waiting = [(at_risk[k] > 0) & ~drug[:k].any(0) for k in range(self.options.get("grace", 1))]
        started = 1 - np.cumprod([1 - drug[k, each].mean() for k, each in enumerate(waiting)])
        return np.diff(started, prepend=0) / started[-1]


_CALENDAR = {"start": "start", "trials": 12}
_POOLED = {"start": "start", "trials": 22, "pool_trials": True}
_SHORT_WASHOUT = {"start": "start", "period": 10, "trials": 36, "washout": 9}
DESIGNS = {
    "calendar trials, with trends": Clinics(_CALENDAR, progress=0.7),
    "`--washout 3`": Clinics(_CALENDAR | {"washout": 3}, stopping=0.1, starting=0.08, progress=0.7),
    "`--washout 3`, with fewer starts": Clinics(_CALENDAR | {"washout": 3}, stopping=0.1, progress=0.7),
    "`--pool-trials`": Clinics(_POOLED),
    "`--pool-trials`, where the hazard triples each year": Clinics(_POOLED, progress=3),
    "`--grace-start observed`": Clinics({"grace": 6, "grace_start": "observed"}, recruiting=0),
    "`--washout 9`, in periods of 10 days": Clinics(_SHORT_WASHOUT, stopping=0.1, starting=0.08, progress=0.7),
    "`--grace-start observed`, in periods of 10 days": Clinics(
        {"period": 10, "grace": 18, "grace_start": "observed"}, recruiting=0
    ),
}
