"""A term that is also part of an interaction has its hazard ratio only where the other part is 0."""

from dataclasses import dataclass

from dr_engine.analyses.cox.layout import Layout
from dr_engine.conventions.wording import placeholder
from dr_engine.sql.formulas.expressions import as_term
from dr_engine.sql.formulas.terms import Factor, Formula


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
