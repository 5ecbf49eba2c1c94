"""Whether enough clusters stand behind each coefficient. Their total says little if hospitals set a covariate."""

import numpy as np

from dr_engine.analyses.cox.layout import Layout
from dr_engine.conventions.errors import listing
from dr_engine.sql.cohort.clusters import FEWEST_IN_A_GROUP
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.design import in_sql
from dr_engine.sql.formulas.dialects import SQL, any_of


def lone_columns(executor: Executor, layout: Layout) -> np.ndarray:
    """Those that set one cluster against the rest. Its residuals then sum to 0, and so show no variance."""
    rows, design = layout.rows, layout.model.design
    values, (low, high) = [in_sql(column.expression, rows) for column in design], layout.designer.ranges(design)
    sides = {f"above{j}": x > SQL.constant(low[j]) for j, x in enumerate(values)}
    sides |= {f"below{j}": x < SQL.constant(high[j]) for j, x in enumerate(values)}
    factors = list(dict.fromkeys(column.term for column in design if column.reference))
    for f, term in enumerate(factors):
        sides[f"reference{f}"] = ~any_of(
            x != 0 for x, column in zip(values, design, strict=True) if column.term == term
        )
    clusters = rows.group_by("cluster").aggregate(**{key: side.any() for key, side in sides.items()})
    found = executor.row("Clusters behind each column", clusters.aggregate(**{k: clusters[k].sum() for k in sides}))
    counts = np.array([min(found[f"above{j}"], found[f"below{j}"]) for j in range(len(design))])
    for f, term in enumerate(factors):
        counts = np.where([column.term == term for column in design], counts.clip(max=found[f"reference{f}"]), counts)

    names = np.array(layout.model.terms)
    if (counts == 1).any():
        executor.journal.warn(
            f"One cluster cannot show a variance, and {listing(names[counts == 1], 4)} rests on one, so it has no "
            "interval or test. Merge levels or, to adjust for the clusters themselves, use strata()."
        )
    if (few := (counts > 1) & (counts < FEWEST_IN_A_GROUP)).any():
        executor.journal.warn(
            f"{listing(names[few], 4)} rests on under {FEWEST_IN_A_GROUP} clusters. With so few, intervals "
            "are too narrow."
        )
    return counts == 1
