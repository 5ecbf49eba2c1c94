"""Bootstrap resample indexing in SQL.

A draw is a function of (seed, subject, replicate) built from 64-bit integer arithmetic, shifts and xor,
on which all engines agree. Their own hash and random functions do not.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

import ibis
import numpy as np
from ibis import Table, Value

from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import SQL

_MULTIPLIERS = (0x7FEB352D, 0x45D9F3B, 0x2C1B3C6D)  # odd, and below 2^31 so that no product overflows
_LOW_BITS = 2**32 - 1


@dataclass(frozen=True)
class Resample:
    """A batch of `replicates`, as `counts` of subject, replicate and multiplicity. By default, the estimate itself."""

    counts: Table | None = None
    replicates: int = 1

    @property
    def is_estimate(self) -> bool:
        return self.counts is None

    @property
    def tables(self) -> dict[str, Table]:
        """What a kernel's blocks need in order to read `multiplicity_of`."""
        return {} if self.counts is None else {"resampled": self.counts}


ESTIMATE = Resample()


def scrambled(value: Value, first_key: Value | int, second_key: Value | int) -> Value:
    """A pseudo-random integer below 2^32. The keys must be below 2^32 too."""
    x = (((value + first_key) & _LOW_BITS) * _MULTIPLIERS[0]) & _LOW_BITS
    x = ((x ^ (x >> 15) ^ second_key) * _MULTIPLIERS[1]) & _LOW_BITS
    return ((x ^ (x >> 16)) * _MULTIPLIERS[2]) & _LOW_BITS


def resample_counts(
    executor: Executor,
    subjects: Table,
    bootstrap_strata: Sequence[int],
    seed: int,
    replicates: range,
    unit: str = "subject",
) -> Table:
    """How often each subject is drawn: subject, replicate (from 0 in this batch), multiplicity.

    The place of every `unit`, a subject or a cluster, is filled by a draw with replacement from its own bootstrap
    stratum.
    """
    keys = np.array([np.random.SeedSequence([seed, each]).generate_state(2) for each in replicates], np.int64)
    batch = executor.upload(
        "Keys of the replicates", {"replicate": np.arange(len(keys)), "key1": keys[:, 0], "key2": keys[:, 1]}
    )
    firsts = [0, *accumulate(bootstrap_strata)][:-1]
    bounds = executor.upload("Pools of subjects", {"first": firsts, "size": list(bootstrap_strata)})
    places = subjects.select(subject=subjects[unit]).distinct()
    places = places.join(bounds, [places.subject >= bounds.first, places.subject < bounds.first + bounds["size"]])
    places = places.cross_join(batch)
    position = (scrambled(places.subject, places.key1, places.key2) * places["size"]) >> 32
    draws = places.select("replicate", subject=places.first + position)
    counts = draws.group_by("subject", "replicate").aggregate(multiplicity=draws.count().cast("float64"))
    if unit != "subject":
        members = subjects.select("subject", unit).distinct()
        counts = counts.rename({unit: "subject"}).join(members, unit).select("subject", "replicate", "multiplicity")
    stored = executor.store("Bootstrap resample indexing", counts.order_by("subject"))
    executor.drop(batch, bounds)
    return stored


def with_multiplicity(table: Table, resample: Resample) -> Table:
    """Add replicate and multiplicity. The estimate itself is replicate 0, with one copy of everyone."""
    if not resample.is_estimate:
        return table.join(resample.counts, "subject")
    multiplicity = table.multiplicity if "multiplicity" in table.columns else SQL.constant(1.0)
    return table.mutate(replicate=ibis.literal(0).cast("int64"), multiplicity=multiplicity.cast("float64"))
