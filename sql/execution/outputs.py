"""Permanent tables. One that exists is never dropped, so it keeps its other columns, grants, indexes and location."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass

from ibis import Table
from ibis.expr.datatypes import DataType

# Within a process. Between processes, each engine has its own lock.
ONE_WRITER = threading.RLock()


@dataclass(frozen=True)
class Output:
    """The `rows` to write, and the table as it is, if it exists."""

    rows: Table
    existing: Table | None

    @property
    def new_columns(self) -> list[str]:
        return [name for name in self.rows.columns if self.existing is not None and self._type_of(name) is None]

    @property
    def unfit_columns(self) -> list[str]:
        """Those that the table has in a type that would round or refuse our values."""
        kinds = {name: (self._type_of(name), kind) for name, kind in self.rows.schema().items()}
        return [name for name, (old, new) in kinds.items() if old is not None and not _holds(old, new)]

    @property
    def other_columns(self) -> list[str]:
        """Those of the table that the rows lack."""
        written = {name.lower() for name in self.rows.columns}
        return [name for name in getattr(self.existing, "columns", ()) if name.lower() not in written]

    def name_of(self, name: str) -> str:
        """As the table spells it."""
        columns = getattr(self.existing, "columns", ())
        return name if name in columns else next((each for each in columns if each.lower() == name.lower()), name)

    def _type_of(self, name: str) -> DataType | None:
        return None if self.existing is None else self.existing.schema().get(self.name_of(name))


def _holds(old: DataType, new: DataType) -> bool:
    if new.is_integer():
        return old.is_integer() or old.is_decimal() or old.is_string() or old.is_float64()  # overflow is an error
    is_unbounded = old.is_decimal() and old.precision is None
    return type(old) is type(new) or (new.is_floating() and is_unbounded)


class Outputs(ABC):
    """An engine's way of writing them."""

    @abstractmethod
    def identity(self, name: str) -> tuple[str, ...]:
        """Equal for any two names of one table."""

    @abstractmethod
    def rehearse(self, name: str, columns: Sequence[str] | None, *, append: bool) -> None:
        """Fail now if these `columns` of the table cannot be written; without any, if it cannot be created."""

    def required_columns(self, name: str) -> list[str]:
        """Those of an existing table that every new row must fill."""
        return []

    @abstractmethod
    def locked(self, names: Sequence[str]) -> AbstractContextManager[None]:
        """Wait for other jobs that write these tables, and keep them out meanwhile."""

    @abstractmethod
    def write(self, outputs: Mapping[str, Output], *, append: bool) -> None:
        """While locked. A failure leaves the old rows."""
