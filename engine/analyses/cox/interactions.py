"""A term that is also part of an interaction has its hazard ratio only where the other part is 0."""

from dataclasses import dataclass

from dr_engine.analyses.cox.layout import Layout
from dr_engine.conventions.wording import placeholder
from dr_engine.sql.formulas.terms import Factor


@dataclass(frozen=True)
class Modifier:
    """A factor's `reference` level, or else the `span` of a number that has a term of its own."""

    label: str
    reference: str | None
    span: tuple[float, float] | None

    @property
    def at_zero(self) -> str:
        if self.reference:
            return f"for {placeholder('term', self.reference)}"
        return f"where {placeholder('term', self.label)} is 0"


def modifiers_of(layout: Layout) -> dict[str, list[Modifier]]:
    """By the name of each design column that has any."""
    terms, design = layout.model.formula.terms, layout.model.design

    def modifier(factor: Factor) -> Modifier:
        own = [column for column in design if column.term == factor.label]
        if own and own[0].reference:
            return Modifier(factor.label, own[0].reference, None)
        span = tuple(layout.designer.ranges(own)[:, 0]) if len(own) == 1 else None
        return Modifier(factor.label, None, span)

    found: dict[str, list[Modifier]] = {}
    for term in terms:
        others = [factor for wider in terms if set(term) < set(wider) for factor in wider if factor not in term]
        label = ":".join(factor.label for factor in term)
        found |= {c.name: list(map(modifier, dict.fromkeys(others))) for c in design if c.term == label and others}
    return found
