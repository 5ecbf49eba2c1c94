"""The steps of a run, and how long it has left."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

READ, FIT, WEIGH, ESTIMATE = "Read the data", "Fit the models", "Compute the weights", "Estimate"
CHOOSE, BOOTSTRAP, REPORT = "Choose the terms", "Bootstrap", "Check and report"
Plan = Sequence[tuple[str, float]]  # each step, and its usual time as a multiple of reading the data
_OVERDUE = 0.8  # a step that outlasts its forecast is taken to be this far along


@dataclass
class Schedule:
    """Earlier steps give the pace, and the plan gives the rest. A step that counts its own progress corrects it."""

    plan: Plan = ()
    clock: Callable[[], float] = time.monotonic
    position: int = 0
    _began: float = field(init=False)
    _step_began: float = field(init=False)
    _last_pace: float = 0.0  # of the step before this one
    _counted: tuple[float, float] | None = None  # the share of this step that is done, and when it was

    def __post_init__(self) -> None:
        self._began = self._step_began = self.clock()

    def begin(self, step: str) -> bool:
        """Go on to the next step of this name. Work that is repeated has none before the next report, and stays."""
        for position in range(self.position + 1, len(self.plan)):
            if self.plan[position][0] == step:
                self._last_pace = (self.clock() - self._step_began) / self.plan[self.position][1]
                self.position, self._step_began, self._counted = position, self.clock(), None
                return True
            if self.plan[position][0] == REPORT:
                break
        return False

    def count(self, step: str, done: int, total: int) -> None:
        if self.plan and step == self.plan[self.position][0] and done:
            self._counted = done / total, self.clock()

    @property
    def seconds_left(self) -> float | None:
        """None during the first step, when there is no pace yet."""
        if not self.position:
            return None
        times = [usual for _, usual in self.plan]
        pace = (self._step_began - self._began) / sum(times[: self.position])
        spent, forecast = self.clock() - self._step_began, pace * times[self.position]
        if self.plan[self.position][0] == BOOTSTRAP:  # in a small cohort, the first steps' time is mostly start-up
            forecast = self._last_pace * times[self.position]
        if self._counted:
            forecast = max((self._counted[1] - self._step_began) / self._counted[0], spent)
        else:
            forecast = max(forecast, spent / _OVERDUE)
        return forecast - spent + pace * sum(times[self.position + 1 :])

    def __str__(self) -> str:
        text = f"Step {self.position + 1} of {len(self.plan)}: {self.plan[self.position][0]}"
        return text if (left := self.seconds_left) is None else f"{text}, about {_roughly(left)} left"


def _roughly(seconds: float) -> str:
    if seconds < 90:
        return f"{max(5, 5 * round(seconds / 5))} s"
    return f"{seconds / 60:.0f} min" if seconds < 5_400 else f"{seconds / 3_600:.1f} h"
