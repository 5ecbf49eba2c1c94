"""A repeatable model option, whose formulas are `terms` or `CODE ~ terms`."""

from collections.abc import Sequence
from dataclasses import dataclass

from dr_engine.conventions.errors import FormulaError, OptionError, listing
from dr_engine.sql.cohort.cohort import Cohort, Role
from dr_engine.sql.cohort.endings import exit_types_named
from dr_engine.sql.formulas.terms import Formula, parse_formula, split_sides


@dataclass(frozen=True)
class ByStatus:
    """`own` pairs status codes with their own model, in the order given; `default` serves the other codes."""

    flag: str
    default: Formula
    own: list[tuple[list[str], Formula]]

    def assigned(self, cohort: Cohort, role: Role) -> list[tuple[list[int], Formula]]:
        """The cohort's exit types of this role, as positions, with the formula of each set. The default's come last."""
        remaining, sets = cohort.exit_types_with(role), []
        for codes, formula in self.own:
            exit_types = []
            for code in codes:
                named = [i for i in exit_types_named(cohort.exit_types, [code.strip(" `\"'")]) if i in remaining]
                if not named:
                    raise OptionError(
                        f"{self.flag} names the status {code.strip()!r}, but the codes that can still take such a "
                        f"model are: {listing(cohort.exit_types[i].label for i in remaining) or 'none'}."
                    )
                exit_types += named
            remaining = [i for i in remaining if i not in exit_types]
            sets.append((exit_types, formula))
        return [*sets, (remaining, self.default)] if remaining else sets


def parse_by_status(
    flag: str, texts: Sequence[str], default: Formula, *, periods: bool = False, strata: bool = False
) -> ByStatus:
    sides = [(left, parse_formula(right, periods=periods, strata=strata)) for left, right in map(split_sides, texts)]
    plain = [formula for left, formula in sides if not left]
    if len(plain) > 1:
        raise FormulaError(f'Only one {flag} can lack a status code. Write the others as "CODE ~ terms".')
    return ByStatus(
        flag, plain[0] if plain else default, [(left.split(","), formula) for left, formula in sides if left]
    )
