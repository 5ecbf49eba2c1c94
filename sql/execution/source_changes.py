"""Noticing that a source has changed during a run."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import ibis
from ibis import Table

from dr_engine.conventions.errors import DataError


def data_changed(what: str) -> DataError:
    return DataError(f"The data changed during the run: {what}. Run again when nothing is writing to it.")


class WatchedFiles:
    """Files are read in place, and more than once, so each must stay as it was when first seen."""

    def __init__(self) -> None:
        self._states: dict[Path, tuple[int, ...]] = {}

    def add(self, files: Iterable[Path]) -> None:
        self._states = {file: _state(file) for file in files} | self._states

    @contextmanager
    def unchanged(self) -> Iterator[None]:
        """A change also explains any failure inside, such as a file that seems truncated."""
        try:
            yield
        except Exception:
            self._check()
            raise
        self._check()

    def _check(self) -> None:
        for file, state in self._states.items():
            if _state(file) != state:
                raise data_changed(f"{file.name} was rewritten, replaced or removed") from None


def _state(file: Path) -> tuple[int, ...]:
    try:
        status = file.stat()
    except OSError:
        return ()
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def differing_rows(one: Table, other: Table) -> Table:
    """Counts the distinct rows that the two tables do not have equally often."""
    keys = [key for key, kind in one.schema().items() if not kind.is_nested()]

    def signed(table: Table, sign: int) -> Table:
        cells = {key: table[key].cast("string") if table[key].type().is_json() else table[key] for key in keys}
        return table.select(**cells, sign_=ibis.literal(sign).cast("int32"))

    both = signed(one, 1).union(signed(other, -1))
    balance = both.group_by(keys).aggregate(surplus=both.sign_.sum())
    return balance.aggregate(rows=balance.count(where=balance.surplus != 0))
