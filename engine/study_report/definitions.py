"""A study file's records, steps of entry, treatment and variables, in words."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from functools import partial
from pathlib import PurePath

from dr_engine.conventions import limits
from dr_engine.conventions.errors import listing, plural, printable
from dr_engine.conventions.option_fields import label
from dr_engine.results.readable import Section, shown_count
from dr_engine.sql.formulas.expressions import Apply, Column, Constant, Expression, membership
from dr_engine.sql.registry.definition import (
    BY_OBSERVATION,
    BY_TREATMENT,
    FOR_EVER,
    OBSERVED,
    Commonest,
    RecordDefinition,
    Study,
)
from dr_engine.sql.registry.tallies import Tally
from dr_engine.sql.registry.variables import Lookback

_COMPARED = {"<": "is under", "<=": "is at most", ">": "is over", ">=": "is at least", "==": "is", "!=": "is not"}
_DATED = {
    "<": "is before",
    "<=": "is on or before",
    ">": "is after",
    ">=": "is on or after",
    "==": "is",
    "!=": "is not",
}
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}
_ARITHMETIC = {"+": "plus", "-": "minus", "*": "times", "/": "divided by", "**": "to the power of"}
_FUNCTIONS = {"log": "logarithm", "exp": "exponential", "sqrt": "square root", "abs": "absolute value"}


@dataclass(frozen=True)
class Criterion:
    """A step of the attrition: what a day of entry must `meet`, and what is said of those who `fail`."""

    meet: str
    fail: str


def either(items: Sequence[object], word: str = "or", most: int = 12) -> str:
    if not 1 < len(items) <= most:
        return listing(items, most)
    return f"{listing(items[:-1])} {word} {items[-1]}"


def sentence(text: str) -> str:
    return f"{text[:1].upper()}{text[1:]}."


def day_text(day: float) -> str:
    return (date(1970, 1, 1) + timedelta(days=day)).isoformat()


def record_words(record: RecordDefinition, most: int = 6) -> str:
    """Past the `most` codes, it says how many more there are."""
    if record.of_people and not (record.has_codes or record.where):
        return f"the date in the column {record.date} of people"
    ways = [_codes(record.codes, most)] if record.codes else []
    ways += [f"is listed in {PurePath(record.codes_file).name}"] if record.codes_file else []
    tests = [f"{either(record.code)} {', or '.join(ways) or 'has any code'}"] if record.has_codes else []
    tests += [f"the concept is {either(record.concepts, most=most)}, or a descendant"] if record.concepts else []
    conditions = [", or ".join(tests)] if tests else []
    conditions += [record.where] if record.where else []
    words = f"a row of {record.table}" + (f" where {', and '.join(conditions)}" if conditions else "")
    return words + (f", unless that code {_codes(record.excepted, most)}" if record.excepted else "")


def _codes(codes: Sequence[str], most: int) -> str:
    exact, prefixes = [c for c in codes if not c.endswith("*")], [c[:-1] for c in codes if c.endswith("*") and c[:-1]]
    ways = [f"is {either(exact, most=most)}"] if exact else []
    ways += [f"begins with {either(prefixes, most=most)}"] if prefixes else []
    return "has any code" if "*" in codes else ", or ".join(ways)


def dates_of_entry(study: Study) -> str:
    ends = (("from", study.entry.first), ("to" if study.entry.first is not None else "up to", study.entry.last))
    return " ".join(f"{word} {day_text(day)}" for word, day in ends if day is not None)


def criteria(study: Study) -> dict[str, Criterion]:
    """By step, in order; without those that nobody could fail."""
    entry, levels, dates = study.entry, either(study.levels), dates_of_entry(study)
    if entry.enter == BY_OBSERVATION:
        by_step = {
            "entry": Criterion(f"the person is under observation on some day {dates}", "not observed in those dates")
        }
    else:
        what = f"record of {levels if entry.enter == BY_TREATMENT else entry.enter}"
        when = f"{plural(entry.delay, 'day')} after" if entry.delay else "that of"
        within = " in the dates of entry" if dates else ""
        by_step = {"entry": Criterion(f"the day is {when} a {what}{', ' * bool(dates)}{dates}", f"no {what}{within}")}
    if OBSERVED in study.tables:
        before = plural(entry.observed_before, "day")
        by_step["observed"] = (
            Criterion(f"the person has been observed, without a break, for {before}", f"observed for under {before}")
            if entry.observed_before
            else Criterion("the person is under observation", "not under observation")
        )
    if deaths := either([name for name in entry.exits if study.records[name].ends_follow_up]):
        by_step["alive"] = Criterion(f"there is no earlier record of {deaths}", f"{deaths} before entry")
    if entry.washout is not None:
        within = f"in the {plural(entry.washout, 'day')} before, and the person was untreated on the day before"
        within = "before that day" if entry.washout == FOR_EVER else within
        by_step["washout"] = Criterion(f"there is no record of {levels} {within}", f"earlier use of {levels}")
    if entry.enter == BY_TREATMENT and len(study.levels) > 1:
        by_step["one treatment"] = Criterion("only one treatment starts on that day", "started more than one at once")
    for name, condition in study.variables.conditions.items():
        by_step[name] = Criterion(f"{name}: {_condition(condition)}", f'did not meet "{name}"')
    return by_step


def treatment_sentences(study: Study) -> list[str]:
    if not (treatment := study.treatment):
        return []
    sentences = []
    for record in (study.records[name] for name in treatment.levels):
        supply = "for ever" if record.supply == FOR_EVER else plural(record.supply or 0, "day")
        lasts = (
            f"as many days as the column {record.days} says{f', or else {supply}' * bool(record.supply)}"
            if record.days
            else supply
        )
        sentences.append(f"A record of {record.name} is {record_words(record)}. It lasts {lasts}.")
    early = "adds to the supply that is left" if treatment.stockpile else "does not add to the supply that is left"
    gap = f"{plural(treatment.gap, 'day')} after " if treatment.gap else ""
    return [*sentences, f"An early refill {early}. Treatment stops {gap or 'when '}the supply runs out."]


def variable_words(expression: Expression) -> str:
    if _is_a_condition(expression):
        otherwise = "0 if not, and missing if that is unknown" if _may_be_missing(expression) else "and otherwise 0"
        return f"1 if {_condition(expression)}, {otherwise}."
    if type(expression) is Column:
        return f"The column {expression.name} of people."
    return f"{words[:1].upper()}{words[1:]}." if (words := _value(expression)).startswith("the ") else f"{words}."


def commonest_words(wanted: Commonest) -> str:
    when = "before" if wanted.within == FOR_EVER else f"in the {plural(wanted.within, 'day')} before"
    return (
        f"A column for each of the {wanted.most} commonest beginnings, of {plural(wanted.characters, 'character')}, "
        f"of the codes in {wanted.table}: 1 if the person has it {when} that day, and otherwise 0."
    )


def _is_a_condition(expression: Expression) -> bool:
    if isinstance(expression, Lookback):
        return expression.function in ("any", "on")
    return isinstance(expression, Apply) and expression.operation in ("and", "or", "not", *_COMPARED)


def _may_be_missing(expression: Expression) -> bool:
    if isinstance(expression, Apply):
        return any(map(_may_be_missing, expression.arguments[expression.operation == "fill" :]))
    if isinstance(expression, Lookback):
        return expression.function in ("last", "days_since", "years_since", "date")
    return isinstance(expression, Column)


def _window(lookback: Lookback) -> str:
    far, near = lookback.far, lookback.near
    if far is None:
        return {0: "on or before that day", 1: "before that day"}.get(near, f"at least {near:,} days before")
    if near > 1:
        return f"from {far:,} to {near:,} days before"
    if not far:
        return "on that day"
    days = "on the day before" if far == 1 else f"in the {far:,} days before"
    return days if near else f"on that day or {days}"


def _condition(expression: Expression, *, inner: bool = False) -> str:
    if among := membership(expression):
        return f"{_value(among[0])} is {either([_value(Constant(each)) for each in among[1]], most=1_000)}"
    match expression:
        case Lookback(function="any", name=name):
            return f"there is a record of {name} {_window(expression)}"
        case Apply("not", (Lookback(function="any", name=name) as lookback,)):
            return f"there is no record of {name} {_window(lookback)}"
        case Lookback(function="on", name=name, gap=gap):
            return f"a supply of {name}{f', with {gap:,} more days,' * bool(gap)} covers the day before"
        case Apply("not", (argument,)):
            if _is_a_condition(argument):
                return f"it is not so that {_condition(argument, inner=True)}"
            return f"{_value(argument)} is 0"
        case Apply("and" | "or" as word, arguments):
            joined = f", {word} ".join(_condition(each, inner=True) for each in arguments)
            return f"({joined})" if inner else joined
        case Apply(test, (Constant() as left, right)) if test in _COMPARED and not isinstance(right, Constant):
            return _condition(Apply(_MIRRORED.get(test, test), (right, left)))
        case Apply(test, (Lookback(function="date", name=name), Constant(float() as day))) if test in _DATED:
            return f"{name} {_DATED[test]} {day_text(day)}"
        case Apply(test, (left, right)) if test in _COMPARED:
            return f"{_value(left)} {_COMPARED[test]} {_value(right)}"
    return f"{_value(expression)} is not 0"


def _value(expression: Expression, *, inner: bool = False) -> str:
    if _is_a_condition(expression):
        return f"(1 if {_condition(expression)}, and 0 if not)"
    match expression:
        case Lookback(function=function, name=name):
            since = name if expression.of_people else f"the latest earlier record of {name}"
            return {
                "count": f"the number of days with a record of {name} {_window(expression)}",
                "last": f"the latest value of {name} {_window(expression)}",
                "days_since": f"the number of days since {since}",
                "years_since": f"the number of whole years since {since}",
                "year": "the calendar year",
                "treatment": "the treatment",
            }[function]
        case Column(name=name):
            return name
        case Constant(value):
            return f'"{value}"' if isinstance(value, str) else label(value)
        case Apply("fill", (value, other)):
            return f"{_value(value, inner=True)} (or {_value(other)} if that is missing)"
        case Apply(function, (argument,)):
            return f"the {_FUNCTIONS[function]} of {_value(argument, inner=True)}"
    assert isinstance(expression, Apply)
    joined = f" {_ARITHMETIC[expression.operation]} ".join(_value(each, inner=True) for each in expression.arguments)
    return f"({joined})" if inner else joined


# The appendix of records: what each is, how many there are, and under which codes.


def code_list_tables(study: Study, tallies: Mapping[str, Tally], min_cell: int | None) -> list[Section]:
    """The definitions first."""
    count = partial(shown_count, small=f"<{min_cell}")
    records, codes = [], []
    for name in study.in_use:
        tally, words = tallies[name], sentence(record_words(study.records[name], limits.STUDY_CODES))
        records.append([printable(name), printable(words), count(tally.records), count(tally.people)])
        lines = [[printable(row.code), count(row.records), count(row.people)] for row in tally.codes.itertuples()]
        lines += [[plural(tally.others, "rarer code"), "", ""]] if tally.others else []
        codes += [[printable(name) * (i == 0), *line] for i, line in enumerate(lines)]
    where = "The counts are of the whole registry, at any date. A code's dots, spaces and letter case are ignored."
    where += f" Counts are rounded to multiples of {min_cell}." if min_cell else ""
    tables = [Section("The records", ["Record", "Definition", "Records", "People"], records, 2, where)]
    return tables + [Section("The codes that were found", ["Record", "Code", "Records", "People"], codes, 2)] * bool(
        codes
    )
