"""Our parsers of dates and of text layouts give a result or one of our own errors, whatever they are given."""

import random
from contextlib import suppress
from datetime import date

import pandas as pd
import pytest

from dr_engine import DrEngineError, curve
from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.journal import Journal
from dr_engine.sql.sources.date_spellings import day_month_order, parse_clock, parse_date, refuse_mixed_digits
from dr_engine.sql.sources.files.formats import format_of
from dr_engine.sql.sources.files.text_layout import find_layout

DATES = ["2015-01-31", "31/01/2015", "31JAN2015", "20150131", "1012015", "March 4, 2015", "9999-12-31", "18263"]
CLOCKS = ["", "T06:30:00Z", " 6:30 pm", ":23:59:59", " 00:00:00.5+01:00"]
DEBRIS = [*"0123456789-/.:, TZ+e", "00", "13", "9" * 5_000, "²", "٣", "½", "İ", "\n", "'", "may", "pm", "1e999"]


def mutated(generator, text, debris):
    for _ in range(generator.randint(0, 3)):
        at = generator.randint(0, len(text))
        text = text[:at] + generator.choice(debris) + text[at + generator.choice([0, 0, 1, 4]) :]
    return text


def test_any_text_is_a_date_or_is_not():
    generator, dates = random.Random(1), 0
    for _ in range(20_000):
        text = mutated(generator, generator.choice(DATES), DEBRIS)
        seconds = parse_date(text, generator.choice(["dmy", "mdy"]))
        assert seconds is None or seconds % 86_400 == 0
        dates += seconds is not None
        clock = parse_clock(mutated(generator, generator.choice(CLOCKS), DEBRIS))
        assert clock is None or 0 <= clock[0] < 86_400
        with suppress(DrEngineError):
            refuse_mixed_digits("a", [text, DATES[3]])
            day_month_order({"a": [text], "b": [generator.choice(DATES)]})
    assert 4_000 < dates < 16_000


def test_every_spelling_of_a_random_day_is_that_day():
    generator = random.Random(2)
    for _ in range(3_000):
        day = date.fromordinal(generator.randint(date(1800, 1, 1).toordinal(), date(2299, 1, 1).toordinal()))
        spelling = generator.choice(["%Y%m%d", "%d%m%Y", "%m%d%Y", "%d%b%Y", "%m/%d/%Y", "%Y.%m.%d"])
        text = day.strftime(spelling).removeprefix(generator.choice(["", "0"]))
        assert parse_date(text, "mdy" if spelling[1] == "m" else "dmy") == (day - date(1970, 1, 1)).days * 86_400


@pytest.mark.slow
def test_fuzzed_dates_are_analysed_or_refused():
    generator, analysed = random.Random(3), 0
    for _ in range(25):
        cell = mutated(generator, generator.choice(DATES) + generator.choice(CLOCKS), DEBRIS)
        data = pd.DataFrame({"born": ["1990-01-01 00:00Z"], "time": cell, "status": 0})
        options = {
            "time_zone": generator.choice([None, "Asia/Tokyo"]),
            "date_epoch": generator.choice([None, "1960-01-01"]),
        }
        with suppress(DrEngineError):
            analysed += bool(curve(data, origin="born", closing_date="2020-01-01", at=1, **options))
    assert analysed > 3


def test_any_bytes_have_a_layout_or_are_refused(tmp_path):
    generator, read, file = random.Random(4), 0, tmp_path / "data"
    debris = [bytes([each]) for each in b'",;|\t \n\r\0\xe9\x81\x1a'] + [b"\xff\xfe", b"\xef\xbb\xbf", b'" ', b"\n\n"]
    for _ in range(3_000):
        content = b'Title\nid,time,status,g\n1,1.5,1,"a b"\n2,2,0,b\n3,3,1,a\n'[generator.choice([0, 6, 6, 50]) :]
        content = content.replace(b",", generator.choice([b",", b";", b"\t", b"   "]))
        file.write_bytes(mutated(generator, content, debris))
        options = DataOptions(
            header_row=generator.choice([None, None, 2]), delimiter=generator.choice([None, None, " "])
        )
        with suppress(DrEngineError):
            if format_of(file) == "text":
                layout = find_layout(file, options, "time", Journal())
                assert all(len(row) == len(layout.columns) for row in layout.records())
                read += 1
    assert read > 500
