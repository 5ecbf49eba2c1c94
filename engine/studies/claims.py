"""`claims`: a registry's own tables, with new users of two drugs, refills that come early or late, and stopping that
follows ill health.

Each person lives in steps of 30 days from the day of joining. Within a step, tests and admissions come first, then any
fill, then a stroke or a fracture, and last death or leaving.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from dr_engine.studies.study import Tables, TrueValue, expit

_OPENS, _FROM, _TO, _CLOSE = np.array(["2008-01-01", "2011-01-01", "2016-12-31", "2018-12-31"], "datetime64[D]").astype(
    int
)
_STEP, _STEPS, _HORIZON_STEPS, _NEVER = 30, 134, 24, 10**6
_OLD, _NEW = 1, 2
_EFFECTS = np.array([0.0, -0.2, -0.6])  # of no drug, the old and the new, on the log-odds of a stroke
_TRUE_SUBJECTS = 200_000
_OTHER_DRUGS = [f"{group}{number:02d}{kind}A01" for number in range(1, 10) for group in "ACJMNR" for kind in "ABCDE"]
_OTHER_DIAGNOSES = ["I63.6", *(f"{chapter}{n:02d}.{n % 7}" for n in range(60) for chapter in "DFGHJKLMNR")]
_COLUMNS = {
    "dispensings": ("dispensed", "atc", "supply"),
    "diagnoses": ("diagnosed", "icd", "inpatient"),
    "labs": ("taken", "test", "result"),
}

STUDY = """
[tables]
people = { data = "people.FORMAT", id = "pid" }
observed = { data = "enrolment.FORMAT", id = "pid", date = "joined", until = "left" }
fills = { data = "dispensings.FORMAT", id = "pid", date = "dispensed", code = "atc", days = "supply" }
diagnoses = { data = "diagnoses.FORMAT", id = "pid", date = "diagnosed", code = "icd" }
labs = { data = "labs.FORMAT", id = "pid", date = "taken", code = "test", value = "result" }

[records]
old = { table = "fills", codes = ["B01AA03"] }
new = { table = "fills", codes = ["B01AF*"] }
stroke = { table = "diagnoses", codes = ["I63*", "I64"], except = ["I63.6"] }
fracture = { table = "diagnoses", codes = ["S52*"] }
diabetes_code = { table = "diagnoses", codes = ["E11*"] }
admission = { table = "diagnoses", where = "inpatient == 1" }
egfr_test = { table = "labs", codes = ["EGFR"] }
death = { table = "people", date = "died" }

[treatment]
name = "drug"
levels = ["old", "new"]
gap = 10
stockpile = true

[cohort]
enter = "treatment"
from = 2011-01-01
to = 2016-12-31
close = 2018-12-31
observed_before = 365
exits = ["stroke", "fracture", "death"]

[cohort.require]
"Aged 50 or more" = "age >= 50"
"No earlier stroke" = "!any(stroke)"

[baseline]
age = "years_since(born)"
female = "sex == 'F'"

[varying]
diabetes = "any(diabetes_code)"
admitted = "any(admission, 180)"
egfr = "last(egfr_test)"

[[analysis]]
name = "per protocol"
command = "emulate"
exits = ["stroke", "death"]
compare = ["old", "new"]
covariates = ["age", "female", "diabetes", "admitted", "egfr"]
period = 30
at = [720]
report = "report.html"
"""
# What a paper adds to that.
FOR_A_PAPER = """
[[analysis]]
name = "death"
command = "emulate"
exits = ["death"]
compare = ["old", "new"]
covariates = ["age", "female", "diabetes", "admitted", "egfr"]
period = 30
at = [720]

[[analysis]]
name = "fracture"
negative_control = true
command = "emulate"
exits = ["fracture", "death"]
compare = ["old", "new"]
covariates = ["age", "female", "diabetes", "admitted", "egfr"]
period = 30
at = [720]

[[variant]]
name = "gap of 60 days"
treatment.gap = 60

[[variant]]
name = "aged 65 or more"
cohort.require."Aged 65 or more" = "age >= 65"

[[variant]]
name = "periods of 15 days"
period = 15
"""


class _Lives:
    """People's health, which no drug changes. `advance` begins a step, and the chances are then that step's."""

    def __init__(self, generator: np.random.Generator, count: int) -> None:
        self._generator, self.count = generator, count
        self.joined = generator.integers(_OPENS, _OPENS + 2190, count)
        self.born = self.joined - (365.25 * generator.uniform(40, 85, count)).astype(int)
        self.female, self.fill_day = self.happens(0.5), generator.integers(10, 13, count)
        self.kidney, self.diabetes = generator.normal(size=count), np.zeros(count, bool)
        self._last_admission = np.full(count, -_STEPS)

    def happens(self, chance: np.ndarray | float) -> np.ndarray:
        return self._generator.random(self.count) < chance

    def advance(self, step: int) -> None:
        self.today = self.joined + _STEP * step
        self.decades = ((self.today - self.born) / 365.25 - 65) / 10
        self.tested, self.onset = self.happens(0.25 if step else 1), self.happens(0.002 if step else 0.102)
        self.kidney[self.tested] = self._generator.normal(0.9 * self.kidney[self.tested] - 0.02, 0.44)
        self.admitted = self.happens(expit(-4.2 - 0.4 * self.kidney + 0.2 * self.decades))
        self.diabetes |= self.onset
        self._last_admission[self.admitted] = step
        self.illness = -0.5 * self.kidney + 0.5 * self.diabetes + 0.9 * (step - self._last_admission < 6)

    def of_starting(self) -> np.ndarray:
        return expit(-5 + 0.5 * self.illness + 0.3 * self.decades)

    def of_stroke(self, drug: np.ndarray | int) -> np.ndarray:
        return expit(-5.6 + self.illness + 0.3 * self.decades + _EFFECTS[drug])

    def of_death(self) -> np.ndarray:
        return expit(-6.3 + 0.5 * self.illness + 0.7 * self.decades)

    def of_leaving(self) -> np.ndarray:
        return expit(-5.3 + 0.4 * self.illness - 0.2 * self.decades)


class _Ledger:
    """The records so far, by table."""

    def __init__(self, generator: np.random.Generator, lives: _Lives) -> None:
        self._generator, self._lives = generator, lives
        self.present = np.ones(lives.count, bool)
        self._codes: dict[str, int] = {}
        self._rows: dict[str, list[tuple[np.ndarray, ...]]] = defaultdict(list)

    def add(
        self, table: str, who: np.ndarray, days: range | np.ndarray, codes: Sequence[str], value: object = 0
    ) -> None:
        """On one of these `days` of the step, with one of these `codes`, of which the first are the commonest."""
        people = np.flatnonzero(who & self.present)
        offset = (
            self._generator.integers(days.start, days.stop, len(people)) if isinstance(days, range) else days[people]
        )
        numbers = np.array([self._codes.setdefault(code, len(self._codes)) for code in codes], np.int16)
        code = numbers[(len(codes) * self._generator.random(len(people)) ** 2).astype(int)]
        day, values = (
            (self._lives.today[people] + offset).astype(np.int32),
            np.broadcast_to(np.asarray(value), who.shape)[people],
        )
        self._rows[table].append(tuple(each[day <= _CLOSE] for each in (people, day, code, values)))

    def table(self, name: str, ids: pa.Array) -> pa.Table:
        people, day, code, value = map(np.concatenate, zip(*self._rows.pop(name), strict=True))
        order = np.argsort(day, kind="stable")  # as registries deliver them
        columns = [
            ids.take(people[order]),
            _dates(day[order]),
            pa.array(list(self._codes)).take(code[order]),
            value[order],
        ]
        return pa.table(columns, ["pid", *_COLUMNS[name]])


def _dates(days: np.ndarray) -> pa.Array:
    return pa.array(days.astype(np.int32), pa.date32(), mask=days > _CLOSE)


class Claims:
    def draw(self, generator: np.random.Generator, ids: np.ndarray) -> Tables:
        lives = _Lives(generator, len(ids))
        ledger, packs = _Ledger(generator, lives), generator.choice([1, 3], len(ids))
        drug, due, has_started = np.zeros(len(ids), int), np.zeros(len(ids), int), np.zeros(len(ids), bool)
        died, left = np.full((2, len(ids)), _NEVER)
        for step in range(_STEPS):
            lives.advance(step)
            _note_health(ledger, lives)
            starts = ~has_started & lives.happens(lives.of_starting())
            prefers_new = lives.happens(expit(0.4 - 0.8 * lives.illness - 0.3 * lives.decades + 0.3 * lives.female))
            is_due = (drug > 0) & (due == step)
            stops = is_due & lives.happens(0.4 * packs * expit(-3 + np.where(drug == _NEW, 0.9, 0.2) * lives.illness))
            drug, has_started = np.where(starts, _OLD + prefers_new, drug), has_started | starts
            fills, day = starts | (is_due & ~stops), lives.fill_day + ~starts * generator.integers(-3, 4, len(ids))
            due[fills] = step + packs[fills]
            ledger.add("dispensings", fills & (drug == _OLD), day, ["B01AA03"], _STEP * packs)
            ledger.add("dispensings", fills & (drug == _NEW), day, ["B01AF01", "B01AF02"], _STEP * packs)
            ledger.add("diagnoses", lives.happens(lives.of_stroke(drug)), range(16, 23), ["I63.4", "I639", "i64"], 1)
            drug[stops] = 0  # its effect lasts out the step
            dies = ledger.present & lives.happens(lives.of_death())
            leaves = ledger.present & ~dies & lives.happens(lives.of_leaving())
            died[dies] = lives.today[dies] + generator.integers(23, _STEP, dies.sum())
            left[leaves] = lives.today[leaves] + _STEP - 1
            ledger.present &= ~(dies | leaves)
        names = pa.array([f"P{number * 7_919 % 10**10:010d}" for number in ids.tolist()])  # in no useful order
        tables = {
            "people": pa.table(
                {
                    "pid": names,
                    "born": _dates(lives.born),
                    "sex": np.where(lives.female, "F", "M"),
                    "died": _dates(died),
                }
            ),
            "enrolment": pa.table(
                {"pid": names, "joined": _dates(lives.joined), "left": _dates(np.minimum(left, died))}
            ),
        } | {name: ledger.table(name, names) for name in _COLUMNS}
        return {name: table.to_pandas(types_mapper=pd.ArrowDtype) for name, table in tables.items()}

    def truth(self) -> list[TrueValue]:
        """Had all who enter stayed on one drug, and in the registry. Their health is simulated, and their risks are
        worked out from it, which leaves an error of about 0.0005.
        """
        lives = _Lives(np.random.default_rng(0), _TRUE_SUBJECTS)
        may_start, entered = np.ones(lives.count, bool), np.full(lives.count, -_NEVER)
        risk, free = np.zeros((2, lives.count)), np.ones((2, lives.count))
        for step in range(_STEPS):
            lives.advance(step)
            starts, day = may_start & lives.happens(lives.of_starting()), lives.today + lives.fill_day
            is_eligible = (
                (day >= np.maximum(_FROM, lives.joined + 365)) & (day <= _TO) & (day - lives.born >= 50 * 365.25)
            )
            entered[starts & is_eligible] = step
            death = lives.of_death()
            may_start &= ~starts & lives.happens((1 - lives.of_stroke(0)) * (1 - death) * (1 - lives.of_leaving()))
            followed = step < entered + _HORIZON_STEPS
            stroke = np.array([lives.of_stroke(drug)[followed] for drug in (_OLD, _NEW)])
            risk[:, followed] += free[:, followed] * stroke
            free[:, followed] *= (1 - stroke) * (1 - death[followed])
        old, new = map(float, risk[:, entered >= 0].mean(1))
        values = {("risk", "old"): old, ("risk", "new"): new}
        values |= {("risk_difference", "new vs old"): new - old, ("risk_ratio", "new vs old"): new / old}
        return [(*key, "", float(_STEP * _HORIZON_STEPS), value) for key, value in values.items()]


def _note_health(ledger: _Ledger, lives: _Lives) -> None:
    """With the many records that have nothing to do with the study."""
    early, any_day = range(5), range(23)
    ledger.add("labs", lives.tested, early, ["EGFR"], (75 + 15 * lives.kidney).round(1))
    ledger.add("diagnoses", lives.onset | (lives.diabetes & lives.happens(0.1)), early, ["E11.9", "E112"])
    ledger.add("diagnoses", lives.admitted, early, _OTHER_DIAGNOSES, 1)
    ledger.add(
        "diagnoses", lives.happens(expit(-6 + 0.5 * lives.illness + 0.4 * lives.female)), range(16, 23), ["S52.5"]
    )
    ledger.add("dispensings", lives.happens(0.8), any_day, _OTHER_DRUGS, _STEP)
    ledger.add("diagnoses", lives.happens(0.25), any_day, _OTHER_DIAGNOSES)
    ledger.add("labs", lives.happens(0.15), any_day, [f"LAB{number}" for number in range(40)], 1.0)
