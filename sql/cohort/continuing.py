"""The status codes that mean only that nothing has happened, for the steps that come before the codes are read."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ibis import Table, Value

from dr_engine.conventions import limits
from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.option_fields import unquoted
from dr_engine.sql.cohort.exit_types import positions_of
from dr_engine.sql.cohort.exits import NO_EXIT
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.sources.numbers import PLAIN


@dataclass(frozen=True)
class Continuing:
    """`labels` are the status column's, or None if there is no such column."""

    executor: Executor
    options: DataOptions
    informative: Sequence[str]
    labels: Mapping[Any, str] | None

    def among(self, rows: Table) -> list[Any]:
        """Those that these rows have, the commonest first."""
        if self.options.exits:
            return [NO_EXIT]
        counts = rows.filter(rows.status.notnull()).group_by("status").aggregate(rows=lambda t: t.count())
        code_counts = self.executor.fetch("Status codes", counts.limit(limits.STATUS_CODES + 1))
        return self._censored(code_counts.sort_values(["rows", "status"], ascending=[False, True]).status.tolist())

    def named(self, status: Value) -> list[Any]:
        """The same from the options alone, for a column in which nobody is censored."""
        typed = list(map(unquoted, self.options.censored or ("0",)))
        if not status.type().is_string():
            typed = [float(code) for code in typed if re.match(PLAIN, code)]  # type: ignore[misc]
        return self._censored([*(self.labels or ()), *typed])

    def _censored(self, values: Sequence[Any]) -> list[Any]:
        if self.labels is None:
            return []
        known = [(value, self.labels.get(value)) for value in values]
        chosen = positions_of(self.options.censored or ("0",), known) - positions_of(self.informative, known)
        return [values[i] for i in sorted(chosen)]
