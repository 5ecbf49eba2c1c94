"""Whether enough clusters stand behind each coefficient. Their total says little if hospitals set a covariate."""

import numpy as np
from ibis import Value

from dr_engine.analyses.cox.layout import Layout
from dr_engine.conventions.disclosure import WITHHELD
from dr_engine.conventions.errors import listing
from dr_engine.sql.cohort.cohort import Clusters
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import SQL, any_of
from dr_engine.sql.formulas.stored import in_sql


def clusters_by_column(executor: Executor, layout: Layout) -> tuple[np.ndarray, list[Clusters]]:
    """Which columns set one cluster against the rest, and the clusters behind each of the others.

    A lone cluster's residuals sum to 0, and so show no variance.
    """
    rows, design = layout.rows, layout.model.design
    values, (low, high) = [in_sql(column.expression, rows) for column in design], layout.designer.ranges(design)
    sides = {f"above{j}": x > SQL.constant(low[j]) for j, x in enumerate(values)}
    sides |= {f"below{j}": x < SQL.constant(high[j]) for j, x in enumerate(values)}
    factors = list(dict.fromkeys(column.term for column in design if column.reference))
    for f, term in enumerate(factors):
        sides[f"reference{f}"] = ~any_of(
            x != 0 for x, column in zip(values, design, strict=True) if column.term == term
        )
    sizes = rows.group_by("cluster").aggregate(**{key: side.sum().cast("float64") for key, side in sides.items()})
    sums: dict[str, Value] = {}
    for key in sides:
        size = sizes[key]
        sums |= {f"{key}_number": (size > 0).sum(), f"{key}_total": size.sum(), f"{key}_squares": (size * size).sum()}
    totals = executor.row("Clusters behind each column", sizes.aggregate(**sums))
    behind = []
    for j, column in enumerate(design):
        keys = [f"above{j}", f"below{j}", *(f"reference{f}" for f, term in enumerate(factors) if term == column.term)]
        number = min(totals[f"{key}_number"] for key in keys)
        effective = min(totals[f"{key}_total"] ** 2 / (totals[f"{key}_squares"] or 1) for key in keys)
        behind.append(Clusters(f" behind {column.name}", number, effective, j == 0))  # taken for the exposure
    counts = np.array([each.number for each in behind])

    names = np.array(layout.model.terms)
    if (counts == 1).any():
        executor.journal.warn(
            f"One cluster cannot show a variance, and {listing(names[counts == 1], 4)} rests on one, so it has no "
            "interval or test. Merge levels or, to adjust for the clusters themselves, use strata()."
        )
    return counts == 1, [each for each in behind if each.number > 1 and WITHHELD not in each.where]
