"""How many records and people a set of records has in the whole registry, and under which codes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import pandas as pd
from ibis import Table, Value

from dr_engine.conventions.disclosure import min_cell, released
from dr_engine.sql.cohort.measurements import stacked
from dr_engine.sql.execution.executor import Executor

_MOST_CODES = 40


@dataclass(frozen=True)
class Tally:
    """`codes` has the code, records and people of the commonest. `others` is how many codes that leaves out.

    Under --min-cell the counts are rounded, or NaN, and a code that too few people have is among the others.
    """

    records: float
    people: float
    codes: pd.DataFrame
    others: int


def tally(executor: Executor, rows: Table, keys: Sequence[str], codes: Mapping[int, str]) -> Tally:
    """`rows` are the set's. Their columns `keys` have codes as numbers, of which these `codes` are the set's own."""
    total = executor.row("Tally the records", rows.aggregate(records=rows.count(), people=rows.subject.nunique()))
    by_code = pd.DataFrame({"code": [], "records": [], "people": []})
    if keys:
        # A row that has a code in several columns is one record of it.
        each = stacked(
            [
                rows.select("subject", code=reduce(Value.nullif, (rows[other] for other in keys[:i]), rows[key]))
                for i, key in enumerate(keys)
            ]
        )
        query = each.group_by("code").aggregate(records=each.count(), people=each.subject.nunique())
        by_code = executor.fetch("Tally the codes", query)
        by_code = by_code.assign(code=by_code.code.map(dict(codes))).dropna(subset="code")
    shown = by_code[by_code.people >= min_cell()]
    shown = shown.assign(records=shown.records.map(released), people=shown.people.map(released))
    shown = shown.sort_values(["people", "code"], ascending=[False, True]).head(_MOST_CODES)
    people = released(total["people"])
    records = people if pd.isna(people) else released(total["records"])
    return Tally(records, people, shown.reset_index(drop=True), len(by_code) - len(shown))
