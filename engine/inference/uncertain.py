"""An estimate with its uncertainty, before any interval. In this form it can be checked, pooled or withheld."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from dr_engine.inference.intervals import Estimate, critical_value, percentile, wald


@dataclass(frozen=True)
class Uncertain:
    """A `value`, or one for each time. `replicates` has a leading axis, and takes over from `variance`.

    An analytic interval at `level` is symmetric on `scale`, and with `clip` is kept within [0, 1]. Where `withheld`
    there is no interval or test. The row of the result has the value itself, or what it is `shown_as`.
    """

    value: Any
    variance: Any
    replicates: np.ndarray | None
    level: float
    scale: str = "plain"
    test: bool = False
    clip: bool = False
    withheld: Any = False
    shown_as: Literal["itself", "complement", "exponential"] = "itself"

    def __getitem__(self, times: slice) -> "Uncertain":
        parts = {name: getattr(self, name) for name in ("value", "variance", "replicates", "withheld")}
        return replace(self, **{name: part[..., times] for name, part in parts.items() if np.ndim(part)})

    def complement(self) -> "Uncertain":
        return replace(self, shown_as="complement")

    def exponential(self) -> "Uncertain":
        return replace(self, shown_as="exponential")

    @property
    def failed(self) -> np.ndarray:
        """How many replicates have no finite value, where the estimate has one and its interval is wanted."""
        count = 0 if self.replicates is None else (~np.isfinite(self.replicates)).sum(0)
        return np.where(np.isnan(self.value) | self.withheld, 0, count)

    @property
    def shown_replicates(self) -> np.ndarray | None:
        """Those behind the interval, as the value is `shown_as`."""
        if self.replicates is None:
            return None
        replicates = np.where(self.withheld | np.isnan(self.value), np.nan, self.replicates)
        if self.shown_as == "exponential":
            return np.exp(replicates)
        return 1 - replicates if self.shown_as == "complement" else replicates

    @cached_property
    def interval(self) -> Estimate:
        return self.shown(self._own_interval())

    def shown(self, on_scale: Estimate) -> Estimate:
        if self.shown_as == "exponential":
            ratio = np.exp(on_scale.value)
            return Estimate(
                ratio, ratio * on_scale.std_error, np.exp(on_scale.lower), np.exp(on_scale.upper), on_scale.p_value
            )
        return on_scale.complement() if self.shown_as == "complement" else on_scale

    def _own_interval(self) -> Estimate:
        if self.replicates is not None:
            replicates = np.where(self.withheld, np.nan, self.replicates)
            return percentile(self.value, replicates, self.level, self.scale, test=self.test)
        std_error = np.sqrt(np.maximum(np.where(self.withheld, np.nan, self.variance), 0))
        interval = wald(self.value, std_error, critical_value(self.level), self.scale, test=self.test)
        return (
            replace(interval, lower=interval.lower.clip(0, 1), upper=interval.upper.clip(0, 1))
            if self.clip
            else interval
        )
