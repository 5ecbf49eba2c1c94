"""The formula language: what it means, what it refuses, and that nothing in it is ever run."""

import random
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from support import LUNG, cells, said

from dr_engine import DrEngineError, FormulaError, cox, curve
from dr_engine.sql.formulas.dialects import NUMPY
from dr_engine.sql.formulas.expressions import Column, parse_condition
from dr_engine.sql.formulas.splines import spline_basis
from dr_engine.sql.formulas.terms import parse_formula


@pytest.mark.parametrize(
    ("text", "terms"),
    [
        ("a*b - a", "b + a:b"),
        ("1 + a + a + `a`", "a"),
        ("(a + b):c", "a:c + b:c"),
        ("ph.ecog + `odd name` + class + âge", "ph.ecog + odd name + class + âge"),
        ("I(x^2) + I(x<0) + lag(log(x),2)", "I(x ** 2) + I(x < 0) + lag(log(x), 2)"),
        ("1", "1"),
    ],
)
def test_terms(text, terms):
    assert str(parse_formula(text, periods=True)) == terms


def test_a_lag_moves_down_to_the_columns():
    one, other = (
        parse_formula(text, periods=True).factors[0].expression for text in ("lag(log(lag(x)), 2)", "log(lag(x, 3))")
    )
    assert one == other


@pytest.mark.parametrize(
    ("term", "computed"),
    [
        ("I((age - 60)^2 / 100)", lambda d: (d.age - 60) ** 2 / 100),
        ("I(-age + 2 * sex)", lambda d: -d.age + 2 * d.sex),
        ("I(age / sex)", lambda d: d.age / d.sex),
        ("sqrt(abs(age - 60))", lambda d: np.sqrt(np.abs(d.age - 60))),
        ("exp(age / 50)", lambda d: np.exp(d.age / 50)),
        ('I(age > 60 & word != "a")', lambda d: (d.age > 60) & (d.word != "a")),
        ("age:sex", lambda d: d.age * d.sex),
        ("word", lambda d: d.word == "b"),
    ],
)
def test_a_term_equals_the_column_computed_beforehand(lung, term, computed):
    lung = lung.assign(word=np.where(lung.sex == 1, "a", "b")).assign(ready=computed)
    assert cells(cox(lung, model=term, **LUNG), "coefficient") == pytest.approx(
        cells(cox(lung, model="ready", **LUNG), "coefficient")
    )


def test_the_spline_basis_by_hand():
    """Knots 0, 1, 3: [x^3 - (3/2)(x - 1)^3 + (1/2)(x - 3)^3]/9 over positive parts, linear past 3."""
    x = np.array([-1.0, 1, 2, 3, 4, 5])
    curved = NUMPY.evaluate(
        spline_basis(Column("x"), [0, 1, 3])[1], lambda part: x if isinstance(part, Column) else None
    )
    assert 9 * curved == pytest.approx([0, 1, 6.5, 15, 24, 33])


def test_a_count_of_knots_places_them_at_quantiles(lung):
    knots = np.quantile(lung.age, [0.1, 0.5, 0.9]).tolist()
    counted, listed = (cells(cox(lung, model=f"rcs(age, {each})", **LUNG), "coefficient") for each in (3, knots))
    assert counted == pytest.approx(listed)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').system('true')", "is not one of log, exp"),
        ("age.real()", "is not one of"),
        ("lgo(age)", "Did you mean 'log'"),
        ("I(lambda: 1)", "brackets and operators"),
        ("I([a for a in b])", "brackets and operators|not in the formula language"),
        ("I(a[0])", "not in the formula language"),
        ("y ~ age", "right-hand side alone"),
        ("age; DROP TABLE x", "';' is not in the formula language"),
        ("age^2", r"inside I\(\)"),
        ("age - 1", "intercept"),
        ("0 + age", "intercept|only number"),
        ("age +", "brackets and operators"),
        ("lag(age)", "only the formulas of `estimate`"),
        ("log(C(age))", "must be a term"),
        ("rcs(age, 2)", "three or more"),
        ("a" * 10_001, "limit of 10,000 characters"),
        ("(" * 21 + "a" + ")" * 21, "limit of 20"),
        ("*".join(f"x{i}" for i in range(40)), "limit of 1,000 terms"),
        ("I(" + "+".join("a" * 300) + ")", "nested too deeply"),
        ("I(" + "-" * 5_000 + "a)", "nested too deeply|brackets|too many"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals(text, message):
    with pytest.raises(FormulaError, match=message):
        parse_formula(text)


def test_text_is_not_a_number(lung):
    lung = lung.assign(word=np.where(lung.sex == 1, "male", "female"))
    with pytest.raises(FormulaError, match="Cannot apply log to the text"):
        cox(lung, model="log(word)", **LUNG)
    with pytest.raises(FormulaError, match="never equals 'mael'.*Did you mean 'male'"):
        cox(lung, model="I(word == 'mael')", **LUNG)


PIECES = [
    *[
        "age",
        "sex",
        "word",
        "`ph.ecog`",
        "period",
        "1",
        "0",
        "2.5",
        "1e308",
        "007",
        "'a'",
        '"',
        "`",
        "é",
        "\0",
        "\n",
        "TRUE",
    ]
    * 2,
    *[
        "+",
        "-",
        "*",
        ":",
        "/",
        "^",
        "<",
        "==",
        "&",
        "!",
        " in ",
        ",",
        "(",
        ")",
        ")",
        ")",
        "[",
        "]",
        "~",
        "{",
        "%",
        "\\",
        " ",
    ],
    *["I(", "log(", "exp(", "sqrt(", "C(", "rcs(", "lag(", "strata("],
]


def test_fuzzed_text_is_parsed_or_refused():
    generator, parsed = random.Random(1), 0
    for _ in range(20_000):
        text = "".join(generator.choices(PIECES, k=generator.randint(1, 8)))
        for parse in (parse_condition, lambda text: parse_formula(text, periods=True, strata=True)):
            with suppress(FormulaError):
                parsed += bool(parse(text))
    assert parsed > 2_000


def _grown(generator, depth):
    if not depth:
        return generator.choice(["age", "age", "sex", "sex", "word", "0", "2", "-1.5", "1e200", "'a'"])
    left, right = _grown(generator, depth - 1), _grown(generator, generator.randrange(depth))
    if generator.random() < 0.3:
        return f"{generator.choice(['log', 'exp', 'sqrt', 'abs'])}({left})"
    return f"({left} {generator.choice(['+', '-', '*', '/', '^', '<', '==', '&', '|'])} {right})"


@pytest.mark.slow
def test_fuzzed_expressions_are_fitted_or_refused(lung):
    generator, fitted = random.Random(2), 0
    lung = lung.head(40).assign(word=lambda d: np.where(d.sex == 1, "a", "b"))
    for _ in range(40):
        text = _grown(generator, generator.randint(1, 3))
        with suppress(DrEngineError):
            fitted += bool(cox(lung, model=f"{generator.choice(['I', 'I', 'C', 'rcs'])}({text}) + age", **LUNG))
        with suppress(DrEngineError):
            fitted += bool(curve(lung, where=text, at=1, **LUNG))
    assert fitted > 20


@pytest.mark.slow
def test_a_wide_model_compiles():
    """Chains of hundreds of terms must not exhaust the stack. The 150 copies of x are aliased, so x alone remains."""
    data = pd.DataFrame({"time": [1, 2, 3, 4], "status": 1, "x": [1, 0, 1, 0]})
    copies = {f"x{i}": data.x if i % 4 else data.x.map({0: "a", 1: "b"}) for i in range(150)}
    wide = cox(
        pd.concat([data, pd.DataFrame(copies)], axis=1),
        model=" + ".join(["x", *copies]),
        where=f"x in {list(range(400))}",
    )
    assert cells(wide, "coefficient", term="x") == pytest.approx(cells(cox(data, model="x"), "coefficient"))


def test_text_that_looks_like_numbers_is_pointed_out(lung):
    assert said(cox(lung.assign(age=lung.age.astype(str) + " y"), model="age", **LUNG), "values look like numbers")


def test_a_removed_term_matches_whatever_its_case_and_one_that_is_absent_draws_a_warning(lung):
    options = {"cause": 2, "censored": 1}
    for model in ("age*sex - Age:sex", "age*sex - SEX:`AGE`", "age + sex + log(age) - log(Age)"):
        result = cox(lung, model=model, **options)
        assert list(cells(result, "coefficient", "term")) == ["age", "sex"] and not said(result, "removes")
    assert said(cox(lung, model="age*sex - agee:sex", **options), "removes agee:sex, which is not among its terms")
