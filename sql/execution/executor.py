"""Running queries, and logging them."""

import os
import secrets
import time
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, Self

import ibis
import ibis.expr.operations as ops
import pandas as pd
import pyarrow as pa
import sqlglot
from ibis import Schema, Table, Value
from sqlglot.errors import TokenError

from dr_engine.conventions import limits
from dr_engine.conventions.disclosure import min_cell
from dr_engine.conventions.errors import DataError, DrEngineError
from dr_engine.conventions.journal import Journal, logger
from dr_engine.sql.execution.blocks import Blocks, Kernel
from dr_engine.sql.execution.builtins import number_from
from dr_engine.sql.execution.outputs import Outputs
from dr_engine.sql.execution.table_names import name_parts

# SQL for a log under --min-cell. Our queries carry levels, extremes and counts as literals.


def without_values(sql: str, dialect: Any) -> str:
    """With ? for every string and number."""
    try:
        tokens = sqlglot.tokenize(sql, dialect)
    except TokenError:
        return "-- withheld"
    parts, end = [], 0
    for token in tokens:
        if token.token_type.name.endswith(("STRING", "NUMBER")):
            parts += [sql[end : token.start], "?"]
            end = token.end + 1
    return "".join([*parts, sql[end:]])


# The one object that runs queries. It names and times steps, and owns the scratch tables.


@dataclass
class Step:
    """A named query, with how often it ran and for how long in all."""

    name: str
    sql: str
    runs: int = 0
    seconds: float = 0.0


@dataclass(frozen=True)
class Extent:
    """About how many rows a query sorts, and over how many subjects they are spread."""

    rows: int
    subjects: int


class Executor(ABC):
    """Runs Ibis expressions on one engine. Use it as a context manager: any exit drops its scratch."""

    engine: str
    outputs: Outputs

    def __init__(self, backend: Any, journal: Journal, threads: int | None) -> None:
        self.backend = backend
        self.journal = journal
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        self.threads = threads or cores or 1
        self.steps: dict[tuple[str, str], Step] = {}
        self.prefix = f"dr_engine_{secrets.token_hex(6)}_"
        self._scratch: list[str] = []
        self._named = 0
        self._compiled: dict[Any, str] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        # After a lost connection the server has dropped them, and the first error is the one to show.
        with suppress(Exception):
            self.end_reading()
            while self._scratch:
                self._drop(self._scratch.pop())
        self._compiled.clear()
        self._release()

    def fetch(self, step: str, query: Table) -> pd.DataFrame:
        """Run a query whose result is an aggregate, or otherwise bounded."""
        sql = self.compile(query)
        with self.running(step, sql):
            return self._read(sql, query.schema()).to_pandas()

    def row(self, step: str, query: Table) -> dict[str, Any]:
        """The first row of a query as Python values; empty if there is none."""
        sql = self.compile(query)
        with self.running(step, sql):
            rows = self._read(sql, query.schema()).slice(0, 1).to_pylist()
        return rows[0] if rows else {}

    def store(self, step: str, query: Table) -> Table:
        """Keep a query's result in a scratch table."""
        name, sql = self.scratch_name(), self.compile(query)
        with self.running(f"{step} (stored as {name})", sql):
            self._create(name, sql, query.schema())
        return self.handle(name, query.schema())

    def store_by_subject(self, step: str, query: Table, extent: Extent) -> Table:
        """`store` in order of subject. An engine may take some at a time, so they must not depend on each other."""
        return self.store(step, query.order_by("subject"))

    def store_in_runs(self, step: str, query: Table, bootstrap_strata: Sequence[int]) -> Table:
        """`store` a query of the sources so that a range of subjects can be read without the others."""
        return self.store(step, query.order_by("subject"))

    def fetch_by_subject(
        self, step: str, rows: Table, summary: Callable[[Table], Table], extent: Extent
    ) -> pd.DataFrame:
        """The same for `fetch`. The `summary` of each run of subjects is stacked, and the caller combines them."""
        return self.fetch(step, summary(rows))

    def upload(self, step: str, rows: Mapping[str, Any] | pa.Table, *, over: Table | None = None) -> Table:
        """Put a small table in the engine. With `over`, replace that table's rows and keep its queries."""
        data = rows if isinstance(rows, pa.Table) else pa.table(dict(rows))
        name = self.scratch_name() if over is None else over.op().name
        with self.running(f"{step} (uploaded as {name})", ""):
            self._load(name, data, replace=over is not None)
        return self.handle(name, Schema.from_pyarrow(data.schema)) if over is None else over

    def drop(self, *tables: Table) -> None:
        """Free scratch tables before the end of the run."""
        for table in tables:
            name = table.op().name
            self._drop(name)
            self._scratch.remove(name)

    def keep_only(self, *tables: Table) -> None:
        """Free every other scratch table."""
        self._free_all_but({table.op().name for table in tables})

    @contextmanager
    def scratch_freed(self) -> Iterator[list[Table]]:
        """Free the scratch tables that are made within, but for any that are added to the list."""
        before, kept = set(self._scratch), list[Table]()
        yield kept
        self._free_all_but(before | {table.op().name for table in kept})

    def _free_all_but(self, kept: set[str]) -> None:
        for name in [name for name in reversed(self._scratch) if name not in kept]:
            self._drop(name)
            self._scratch.remove(name)

    def numbered(self, table: Table, name: str, order: Sequence[str] = (), *, dense: bool = False) -> Table:
        """Add the column `name`, which counts from 0 in this order. If `dense`, ties share a number."""
        keys = [self.bytewise(table[key]) for key in order]
        number = ibis.dense_rank() if dense else ibis.row_number()
        return table.mutate(**{name: number.over(order_by=keys) if keys else number})

    def product_over(self, factor: Value, window: Any) -> Value:
        """Of factors that are at least 1. Past 1e300 it is only known to be as large."""
        return ibis.least(factor.ln().sum().over(window), 700.0).exp()

    def last_known(self, rows: Table, keys: Sequence[str]) -> Table:
        """Fill the gaps in these columns with each `subject`'s last value by `at`.

        PostgreSQL has no IGNORE NULLS, so the runs that begin with a value are numbered instead.
        """
        so_far = ibis.cumulative_window(group_by=rows.subject, order_by=rows.at)
        runs = rows.mutate(**{f"{key}_run": rows[key].count().over(so_far) for key in keys})
        filled = {key: runs[key].max().over(group_by=[runs.subject, runs[f"{key}_run"]]) for key in keys}
        return runs.mutate(**filled).select(*rows.columns)

    def quantiles(self, step: str, rows: Table, shares: Sequence[float]) -> dict[int, list[float]]:
        """Those of the column `value` in each `group` that has any, interpolated as R's type 7."""
        query = rows.filter(rows.value.notnull())
        query = query.group_by("group").aggregate(**{f"q{i}": query.value.quantile(q) for i, q in enumerate(shares)})
        return {int(group): list(map(float, values)) for group, *values in self.fetch(step, query).to_numpy()}

    def ascends(self, step: str, column: Value) -> bool:
        """Whether the engine can cheaply see that no value is missing, and each is above the one before."""
        return False

    def is_stored(self, table: Table) -> bool:
        return isinstance(table.op(), ops.DatabaseTable) and table.op().name in self._scratch

    def scratch_name(self) -> str:
        self._named += 1
        self._scratch.append(f"{self.prefix}{self._named}")
        return self._scratch[-1]

    def handle(self, name: str, schema: Schema) -> Table:
        return ops.DatabaseTable(name, schema, source=self.backend, namespace=ops.Namespace()).to_expr()

    def compile(self, query: Table) -> str:
        if query.op() not in self._compiled:
            self.backend._run_pre_execute_hooks(query)  # registers a caller's memtables and functions
            self._compiled[query.op()] = self.backend.compile(query)
        return self._compiled[query.op()]

    @contextmanager
    def running(self, name: str, sql: str) -> Iterator[None]:
        """Time a step, and turn the engine's failures into our errors."""
        step = self.steps.setdefault((name, sql), Step(name, sql))
        self.journal.progress(name.partition(" (")[0])
        began = time.perf_counter()
        try:
            yield
        except DrEngineError:
            raise
        except Exception as fault:
            explained = self._explain(fault)
            if explained is None:
                raise
            raise explained from None
        finally:
            seconds = time.perf_counter() - began
            step.runs, step.seconds = step.runs + 1, step.seconds + seconds
            logger.debug("%s: %.3f s", name, seconds)

    def table(self, name: str) -> Table:
        """A user's table or view, by a name that may be qualified."""
        table = self.find_table(name)
        if table is None:
            raise DataError(
                f"The database has no readable table or view {name!r}. Check its spelling, its schema "
                "(schema.table) and the role's privileges."
            )
        return table

    def find_table(self, name: str) -> Table | None:
        *namespace, table = self.qualify(name)
        with self.running(f"Look up {name!r}", ""):
            return self._find(table, tuple(namespace))

    def qualify(self, name: str) -> list[str]:
        return name_parts(name)

    def bytewise(self, column: Value) -> Value:
        """A sort key under which text has the same order on every engine."""
        return column

    def as_source(self, table: Table) -> Table:
        """A user's table, ready to be read."""
        return table

    def source_column(self, table: Table, name: str) -> Value:
        """A column of that table, in a type that the engine's functions take."""
        return table[name]

    def is_live(self, table: Table) -> bool:
        """Whether two queries of a user's table could see different rows."""
        return True

    def begin_reading(self) -> None:  # noqa: B027
        """From here to `end_reading`, have all tables read as of one moment, if the engine can."""

    def end_reading(self) -> None:  # noqa: B027
        """The sources have been copied."""

    @property
    def reads_one_state(self) -> bool:
        return False

    def epoch_seconds(self, column: Value) -> Value:
        """A date or timestamp as seconds since 1970, whatever the connection's time zone. Ibis's are 32 bits wide."""
        return number_from("date_part", column, "epoch")

    def interval_seconds(self, column: Value) -> Value:
        """A month is a twelfth of 365.25 days, where the engines take 30."""
        return number_from("date_part", column, "epoch") + number_from("date_part", column, "month") * 37_800

    def categories(self, table: Table, column: str) -> Sequence[str]:
        """The values of an ENUM in their order; for any other column, none."""
        return ()

    def composed(self, table: Table) -> Table:
        """With all text in one Unicode form, NFC, so that é is é however it was typed. Spark has no such function."""
        odd = {key: table[key].re_search("[^ -~]") for key, kind in table.schema().items() if kind.is_string()}
        has_accents = (
            self.row("Look for accents", table.aggregate(**{k: v.any() for k, v in odd.items()})) if odd else {}
        )
        composed = table
        for key in (key for key in odd if has_accents[key]):
            query = table.filter(odd[key]).select(key).distinct().limit(limits.STRATA + 1)
            texts = self.fetch("Text with accents", query)[key].tolist()
            if len(texts) > limits.STRATA:
                self.journal.warn(
                    f"A column has over {limits.STRATA:,} distinct texts with accents, too many to bring to one "
                    "Unicode form here. If two forms may occur, normalise it to NFC in a view."
                )
            elif texts := [text for text in texts if not unicodedata.is_normalized("NFC", text)]:
                forms = {"text_": texts, "composed_": [unicodedata.normalize("NFC", text) for text in texts]}
                lookup = self.upload("Composed text", forms)
                rows = composed.left_join(lookup, composed[key] == lookup.text_)
                composed = rows.mutate(**{key: rows.composed_.coalesce(rows[key])}).drop(*forms)
        return composed

    def sql_text(self) -> str:
        """Every step in order, as a commented script."""
        return "\n\n".join(
            f"-- {' '.join(step.name.split())}: {step.runs} x, {step.seconds:.3f} s"
            + (f"\n{without_values(step.sql, self.backend.dialect) if min_cell() else step.sql};" if step.sql else "")
            for step in self.steps.values()
        )

    @abstractmethod
    def blocks(
        self, tables: Mapping[str, Table], bootstrap_strata: Sequence[int], size: int, prepare: Kernel | None = None
    ) -> Blocks:
        """Cut tables with a `subject` key into blocks of at most `size` subjects of one bootstrap stratum."""

    @abstractmethod
    def batches(self, step: str, query: Table) -> Iterator[pa.RecordBatch]:
        """Stream a query of any size."""

    @abstractmethod
    def _read(self, sql: str, schema: Schema) -> pa.Table: ...

    @abstractmethod
    def _create(self, name: str, sql: str, schema: Schema) -> None: ...

    @abstractmethod
    def _load(self, name: str, data: pa.Table, *, replace: bool) -> None: ...

    @abstractmethod
    def _drop(self, name: str) -> None: ...

    @abstractmethod
    def _find(self, table: str, namespace: tuple[str, ...]) -> Table | None: ...

    @abstractmethod
    def _explain(self, fault: Exception) -> DrEngineError | None: ...

    @abstractmethod
    def _release(self) -> None:
        """Close what we opened, or give the caller's connection back as it was."""
