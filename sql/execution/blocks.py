"""Bounded blocks of whole subjects, the unit of work of every NumPy kernel."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, is_dataclass, replace
from itertools import accumulate, pairwise
from typing import Any, Protocol

import numpy as np
import pyarrow as pa
from ibis import Schema, Table

Columns = dict[str, np.ndarray]
Kernel = Callable[[Any], Any]


@dataclass(frozen=True)
class Block:
    """The rows, in no particular order, of subjects `first` to `first + size - 1` in each table."""

    first: int
    size: int
    tables: dict[str, Columns]


@dataclass(frozen=True)
class Least:
    """A kernel result that combines across blocks by the minimum instead of the sum."""

    value: Any

    def __add__(self, other: "Least") -> "Least":
        return Least(np.minimum(self.value, other.value))


class Summable(Protocol):
    """What can add up a kernel's results over the whole cohort."""

    def reduce(self, step: str, kernel: Kernel) -> Any: ...


class Blocks(ABC):
    """Tables cut into blocks. Kernels are pure functions of one prepared block."""

    @abstractmethod
    def reduce(self, step: str, kernel: Kernel) -> Any:
        """Add up the kernel's results: arrays, or dataclasses, tuples and dicts of them."""

    @abstractmethod
    def map(self, step: str, kernel: Kernel, schema: Schema) -> Table:
        """Store the columns that the kernel returns for each block in a scratch table."""


def add(left: Any, right: Any) -> Any:
    """Add two kernels' results, part by part. None stands for a part that was not computed."""
    if left is None or right is None:
        return right if left is None else left
    if isinstance(left, dict):
        return {key: add(left.get(key), right.get(key)) for key in {**left, **right}}
    if isinstance(left, tuple):
        return tuple(add(*pair) for pair in zip(left, right, strict=True))
    if is_dataclass(left) and not isinstance(left, Least | type):
        return replace(left, **{name: add(part, getattr(right, name)) for name, part in vars(left).items()})
    return left + right


def subject_ranges(bootstrap_strata: Sequence[int], size: int) -> Iterator[tuple[int, int]]:
    """Cut each bootstrap stratum of consecutive subject keys into equal ranges of at most `size`."""
    for first, end in pairwise([0, *accumulate(bootstrap_strata)]):
        pieces = -(-(end - first) // size)
        if pieces:
            yield from pairwise(first + (end - first) * piece // pieces for piece in range(pieces + 1))


def as_columns(table: pa.Table) -> Columns:
    return {name: table[name].to_numpy() for name in table.column_names}
