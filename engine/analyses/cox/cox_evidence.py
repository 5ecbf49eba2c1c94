"""The evidence that the checks of `cox` judge."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from ibis import Value

from dr_engine.analyses.cox.estimation import Regression
from dr_engine.analyses.cox.layout import Layout
from dr_engine.analyses.cox.options import CoxOptions
from dr_engine.conventions.disclosure import WITHHELD
from dr_engine.conventions.errors import listing
from dr_engine.conventions.wording import placeholder
from dr_engine.inference.intervals import Estimate
from dr_engine.sql.cohort.cohort import Clusters
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import SQL, any_of, in_sql
from dr_engine.sql.formulas.expressions import as_term
from dr_engine.sql.formulas.terms import Factor, Formula

# A term that is also part of an interaction has its hazard ratio only where the other part is 0.


@dataclass(frozen=True)
class Modifier:
    """A factor with its `reference` level, or else a number with its `span`. A spline is labelled by its argument."""

    label: str
    reference: str | None = None
    span: tuple[float, float] | None = None
    is_spline: bool = False
    mean: float = 0.0

    @property
    def at_zero(self) -> str:
        if self.reference:
            return f"for {placeholder('term', self.reference)}"
        return f"where {placeholder('term', self.label)} is 0"


def modifiers_of(layout: Layout) -> dict[str, list[Modifier]]:
    """By the name of each design column that has any."""
    terms, design, designer = layout.model.formula.terms, layout.model.design, layout.designer

    def modifier(factor: Factor) -> Modifier:
        first, *rest = designer.columns(Formula(((factor,),)))
        if first.reference:
            return Modifier(factor.label, first.reference)
        means, _ = designer.centres_and_extents([first], layout.rows)  # a spline's first column is its argument
        label = as_term(factor.expression, quoted=False) if rest else factor.label
        return Modifier(label, None, tuple(designer.ranges([first])[:, 0]), bool(rest), float(means[0]))

    by_term: dict[str, list[Modifier]] = {}
    for term in terms:
        others = [factor for wider in terms if set(term) < set(wider) for factor in wider if factor not in term]
        label = ":".join(factor.label for factor in term)
        by_term |= {c.name: list(map(modifier, dict.fromkeys(others))) for c in design if c.term == label and others}
    return by_term


# What `cox` hands to the checks.


@dataclass(frozen=True)
class Truncation:
    """`tau` and `p_value` are Kendall's. `tied` counts the subjects whose time equals their window."""

    longest_window: float
    smallest_probability: float
    tau: float
    p_value: float
    tied: int


@dataclass(frozen=True)
class CoxEvidence:
    """`tests` are those of proportional hazards, by term; `modifiers` are as from `modifiers_of`."""

    options: CoxOptions
    regression: Regression
    competing: Sequence[Regression]  # the fits of other causes, for predictions
    tests: Mapping[str, Estimate]
    truncation: Truncation | None
    modifiers: Mapping[str, list[Modifier]]
    recurrent: bool
    robust: bool


# Whether enough clusters stand behind each coefficient. Their total says little if hospitals set a covariate.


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
