"""Small awkward registries, and their cohorts worked out one person and one day at a time, as the manual words it."""

import json
import math
from dataclasses import dataclass
from datetime import date, timedelta
from types import SimpleNamespace

import numpy as np
import pandas as pd

import dr_engine

EVER, FIRST_DAY = 10**6, date(2015, 11, 20)  # so that New Year and a leap day fall within follow-up
FROM, TO, CLOSE = 15, 110, 150
COLUMNS = {
    "people": {},
    "observed": {"date": "joined", "until": "left"},
    "fills": {"date": "filled", "code": "atc", "days": "days"},
    "diagnoses": {"date": "made", "code": ["main", "other"]},
    "labs": {"date": "taken", "code": "test", "value": "result"},
}
DATES = {"born", "died", "joined", "left", "filled", "made", "taken"}


def dated(day):
    return None if pd.isna(day) else FIRST_DAY + timedelta(int(day))


def random_registry(seed, size=70):
    """Tables by name, with days as numbers. They have strangers, repeats, blanks, and periods that touch or overlap."""
    generator = np.random.default_rng(seed)

    def pick(values, count):
        return [values[i] for i in generator.integers(len(values), size=count)]

    def rows(count, when, **columns):
        ids = [f"p{i}" for i in generator.integers(size + 2, size=count)]
        days = np.where(generator.random(count) < 0.02, np.nan, generator.integers(-40, 170, count))
        table = pd.DataFrame({"id": ids, when: days} | {name: pick(values, count) for name, values in columns.items()})
        again = table.head(count // 6)  # on the same day: some exactly, and some with other codes and values
        others = {name: pick(values, len(again)) for name, values in columns.items()}
        return pd.concat([table, again.head(5), again.assign(**others)], ignore_index=True)

    people = pd.DataFrame({"id": [f"p{i}" for i in range(size)], "sex": pick(["F", "M"], size)})
    people["born"] = generator.integers(-19_000, -17_000, size)
    people["died"] = np.where(generator.random(size) < 0.3, generator.integers(0, 170, size), np.nan)
    periods = []
    for person in people.id[:-2]:
        day = generator.integers(-60, 30)
        for _ in range(generator.integers(1, 4)):
            end = day + generator.integers(-3, 120)
            periods.append((person, day, np.nan if generator.random() < 0.15 else end))
            day = end + generator.choice([-10, 0, 1, 2, 15])
    icd = ["I63.4", "i634", "I63.6", "I64", "I640", "E11", "E11.9", "J18", "J18", "K21", "K21", None]
    return {
        "people": people,
        "observed": pd.DataFrame(periods, columns=["id", "joined", "left"]),
        "fills": rows(5 * size, "filled", atc=["A01", "a 02", "A01", "B01", "B011", "C01"], days=[1, 7, 30, 0, None]),
        "diagnoses": rows(3 * size, "made", main=icd, other=[*icd, *[None] * 20], ward=[0, 0, 1]),
        "labs": rows(4 * size, "taken", test=["GFR", "GFR", "NA+"], result=[30.5, 55.0, 60.0, 91.25, None]),
    }


@dataclass(frozen=True)
class Design:
    enter: str = "treatment"
    gap: int = 0
    stockpile: bool = False
    washout: int | None = None
    observed_before: int = 10
    delay: int = 0


# Each variable as a study file says it, and as a function of a person and a day.
BASELINE = {
    "age": ("years_since(born)", lambda p, t: p.years_since([p.born], t)),
    "female": ("sex == 'F'", lambda p, t: p.sex == "F"),
    "stays": ("count(stay, 30, 0)", lambda p, t: len(p.days(p.stay, t, 30, 0))),
    "long_ago": ("any(diabetes, ever, 20)", lambda p, t: bool(p.days(p.diabetes, t, EVER, 20))),
    "today": ("last(gfr, 10, 0)", lambda p, t: p.last(t, 10, 0)),
    "since": ("days_since(stay)", lambda p, t: t - max(p.days(p.stay, t), default=math.nan)),
}
VARYING = {
    "recent": ("any(stay, 14, 3)", lambda p, t: bool(p.days(p.stay, t, 14, 3))),
    "tests": ("count(gfr, 25)", lambda p, t: len(p.days([day for day, _ in p.gfr], t, 25))),
    "kidney": ("last(gfr)", lambda p, t: p.last(t)),
    "low": ("fill(last(gfr, 20, 2), 90) < 60", lambda p, t: p.last(t, 20, 2) < 60),
    "on_c": ("on(c, 3)", lambda p, t: any(day <= t - 1 < day + days + 3 for day, days in p.c)),
    "now": ("years_since(born)", lambda p, t: p.years_since([p.born], t)),
    "calendar": ("year()", lambda p, t: dated(t).year),
    "both": ("recent & female", lambda p, t: p.sex == "F" and bool(p.days(p.stay, t, 14, 3))),
}
REQUIRE = {
    "No recent stroke": ("!any(stroke, 20)", lambda p, t: not p.days(p.stroke, t, 20)),
    "Old, or filtering well": (
        "age >= 48 | last(gfr) > 40",
        lambda p, t: p.years_since([p.born], t) >= 48 or p.last(t) > 40,
    ),
}
_RECORDS = """
[records]
a = { table = "fills", codes = ["A0*"], supply = 12 }
b = { table = "fills", codes = ["B01"], supply = 5 }
c = { table = "fills", codes = ["C01"], supply = 9 }
stroke = { table = "diagnoses", codes = ["I63*", "I64"], except = ["I63.6"] }
diabetes = { table = "diagnoses", codes = ["E11*"] }
stay = { table = "diagnoses", where = "ward == 1" }
gfr = { table = "labs", codes = ["gfr"] }
death = { table = "people", date = "died" }
"""


def inline(**keys):
    return "{ " + ", ".join(f"{key} = {json.dumps(value)}" for key, value in keys.items()) + " }"


def with_dates(table):
    return table.assign(**{name: [dated(day) for day in table[name]] for name in DATES & set(table)})


def in_files(folder, tables, kind="parquet"):
    """Each table's keys that say where it is."""
    for name, table in tables.items():
        getattr(with_dates(table), f"to_{kind}")(folder / f"{name}.{kind}", index=False)
    return {name: {"data": f"{name}.{kind}"} for name in tables}


def study_file(folder, places, design, more=""):
    lines = ["version = 1", "[tables]"]
    lines += [f"{name} = {inline(**places[name], id='id', **columns)}" for name, columns in COLUMNS.items()]
    lines += [_RECORDS, '[treatment]\nname = "drug"\nlevels = ["a", "b"]']
    lines += [f"gap = {design.gap}", f"stockpile = {json.dumps(design.stockpile)}"]
    lines += ["[cohort]", f'enter = "{design.enter}"', 'exits = ["stroke", "death"]']
    lines += [f"from = {dated(FROM)}", f"to = {dated(TO)}", f"close = {dated(CLOSE)}"]
    lines += [f"observed_before = {design.observed_before}", *[f"delay = {design.delay}"] * bool(design.delay)]
    if design.washout is not None:
        lines.append(f"washout = {json.dumps('ever' if design.washout == EVER else design.washout)}")
    for section, variables in {"cohort.require": REQUIRE, "baseline": BASELINE, "varying": VARYING}.items():
        lines += [f"[{section}]", *(f'"{name}" = "{text}"' for name, (text, _) in variables.items())]
    (folder / "study.toml").write_text("\n".join([*lines, more]))
    return folder / "study.toml"


def made(file, **options):
    """The cohort's tables as frames, and what was said."""
    tables = dr_engine.cohort(file, **options)
    frames = {name: table.to_pyarrow().to_pandas() for name, table in tables.items()}
    tables.close()
    for name, order in {"subjects": ["id"], "visits": ["id", "day"]}.items():
        frames |= {name: frames[name].sort_values(order, ignore_index=True)} if name in frames else {}
    return SimpleNamespace(**frames, said="\n".join([*tables.warnings, *tables.notes]), serious=tables.serious)


def assert_same_cohort(one, other):
    for name in ("attrition", "subjects", "visits"):
        pd.testing.assert_frame_equal(getattr(one, name), getattr(other, name), check_dtype=False, obj=name)


def _tidy(code):
    return "" if pd.isna(code) else code.upper().replace(".", "").replace(" ", "")


class _Person:
    def __init__(self, row, tables, design):
        self.id, self.sex, self.born, self.died, self.design = row.id, row.sex, row.born, row.died, design
        own = {name: table[table.id == row.id] for name, table in tables.items()}
        self.observed = {
            day
            for period in own["observed"].itertuples()
            for day in range(period.joined, 400 if pd.isna(period.left) else int(period.left) + 1)
        }
        fills, diagnoses, labs = (
            list(own[name].dropna(subset=COLUMNS[name]["date"]).itertuples()) for name in ("fills", "diagnoses", "labs")
        )

        def filled(codes, supply):
            return [(int(f.filled), f.days if f.days >= 1 else supply) for f in fills if _tidy(f.atc) in codes]

        def diagnosed(codes):
            return [int(each.made) for each in diagnoses if {_tidy(each.main), _tidy(each.other)} & codes]

        self.fills, self.c = {"a": filled({"A01", "A02"}, 12), "b": filled({"B01"}, 5)}, filled({"C01"}, 9)
        self.stroke, self.diabetes = diagnosed({"I634", "I64"}), diagnosed({"E11", "E119"})
        self.stay = [int(each.made) for each in diagnoses if each.ward == 1]
        self.gfr = [(int(each.taken), each.result) for each in labs if each.test == "GFR"]
        self.drug = dict(self._treatment())

    @staticmethod
    def days(days, t, far=EVER, near=1):
        return {day for day in days if t - far <= day <= t - near}

    def years_since(self, days, t):
        return math.floor((t - max(self.days(days, t))) / 365.25)

    def last(self, t, far=EVER, near=1):
        known = [(day, value) for day, value in self.gfr if not pd.isna(value)]
        latest = max(self.days([day for day, _ in known], t, far, near), default=None)
        return math.nan if latest is None else np.mean([value for day, value in known if day == latest])

    def filled_on(self, day):
        supplies = {level: [days for when, days in fills if when == day] for level, fills in self.fills.items()}
        return {level: days for level, days in supplies.items() if days}

    def _treatment(self):
        """Count the pills in the cupboard, and the days since it was bare."""
        level, pills, bare = "none", 0, EVER
        for day in range(-100, 400):
            if filled := self.filled_on(day):
                new = list(filled)[-1]
                pills = pills if new == level else 0
                pills = pills + sum(filled[new]) if self.design.stockpile else max(pills, *filled[new])
                level, bare = new, 0
            pills, bare = (pills - 1, 0) if pills else (0, bare + 1)
            yield day, level if bare <= self.design.gap else "none"

    def possible_days(self):
        enter, before = self.design.enter, self.design.observed_before
        if enter == "treatment":
            return {day for fills in self.fills.values() for day, _ in fills}
        if enter == "observation":
            ready = {day for day in self.observed if day >= FROM and self.is_observed(day - before, day)}
            return {day for day in ready if day - 1 not in ready}
        return {day + self.design.delay for day in getattr(self, enter)}

    def is_observed(self, first, last):
        return all(day in self.observed for day in range(first, last + 1))

    def is_washed(self, t, washout):
        earlier = [day for fills in self.fills.values() for day, _ in fills]
        return not self.days(earlier, t, washout) and self.drug[t - 1] == "none"


def day_by_day(tables, design):
    steps = {
        "entry": lambda p, t: FROM <= t <= TO,
        "observed": lambda p, t: p.is_observed(t - design.observed_before, t),
        "alive": lambda p, t: not p.died < t,
    }
    washout = EVER if design.washout is None and design.enter == "treatment" else design.washout
    if washout is not None:
        steps["washout"] = lambda p, t: p.is_washed(t, washout)
    if design.enter == "treatment":
        steps["one treatment"] = lambda p, t: len(p.filled_on(t)) == 1
    steps |= {name: holds for name, (_, holds) in REQUIRE.items()}
    left, subjects, visits = dict.fromkeys(steps, 0), [], []
    for row in tables["people"].sort_values("id").itertuples():
        person = _Person(row, tables, design)
        days = person.possible_days()
        for name, holds in steps.items():
            days = {day for day in days if holds(person, day)}
            left[name] += bool(days)
        if days:
            subject, own = _followed(person, min(days))
            subjects.append(subject)
            visits += own
    counts = {"people": len(tables["people"])} | left
    attrition = pd.DataFrame({"step": list(counts), "people": list(counts.values())})
    subjects, visits = (pd.DataFrame(rows) for rows in (subjects, visits))
    return SimpleNamespace(subjects=subjects, visits=visits, attrition=attrition)


def _followed(person, entry):
    last, is_calendar = entry, person.design.enter == "observation"
    while last < CLOSE and last != person.died and last + 1 in person.observed:
        last += 1
    days, origin = range(entry, last + 1), FROM if is_calendar else entry
    values = {
        t: {"drug": person.drug[t]} | {name: float(value(person, t)) for name, (_, value) in VARYING.items()}
        for t in days
    }

    def first(happens):
        return next((t - origin for t in days if happens(t)), math.nan)

    subject = {"id": person.id, "entry": dated(entry)} | ({"start": entry - origin} if is_calendar else {})
    subject |= {"stroke": first(person.stroke.__contains__) + 1, "death": first(lambda t: t == person.died) + 1}
    subject |= {"end": last + 1 - origin} | {name: float(value(person, entry)) for name, (_, value) in BASELINE.items()}
    subject |= {f"{name}_at_entry": value for name, value in values[entry].items()}
    subject["drug_changed"] = first(lambda t: person.drug[t] != person.drug[entry])
    changes = [t for t in days if t == entry or str(values[t]) != str(values[t - 1])]  # as text, NaN equals itself
    return subject, [{"id": person.id, "day": t - origin} | values[t] for t in changes]
