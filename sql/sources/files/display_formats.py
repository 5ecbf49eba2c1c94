"""Stata, SAS and SPSS keep dates and durations as numbers. Only a column's display format says what they count."""

import re
from datetime import UTC, datetime, timedelta
from functools import partial

from dr_engine.sql.sources.declared import DAY, Calendar, Declared

_1960 = datetime(1960, 1, 1, tzinfo=UTC).timestamp()
_1582 = datetime(1582, 10, 14, tzinfo=UTC).timestamp()


def _months(length: int, mark: str, count: int) -> tuple[str, float]:
    year, part = divmod(count, 12 // length)
    return f"{1960 + year}{mark.format(part + 1)}", datetime(1960 + year, part * length + 1, 1, tzinfo=UTC).timestamp()


def _week(count: int) -> tuple[str, float]:
    """Stata's year has 52 weeks, of which the first starts on 1 January."""
    year, week = divmod(count, 52)
    return f"{1960 + year}W{week + 1:02}", (datetime(1960 + year, 1, 1, tzinfo=UTC) + timedelta(7 * week)).timestamp()


def _year(year: int) -> tuple[str, float]:
    return _months(12, "", year - 1960)


_DAYS = Declared(calendar=Calendar("days since 1960", DAY, _1960))
_SECONDS = Declared(tick=1.0)
_SAS = {
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(E|B|IS)8601(D[NTXZ]|LX)|NLDATM.*"
    r"|[A-Z]{3}DFDT": Declared(calendar=Calendar("seconds since 1960", 1.0, _1960)),
    r"DATE|DAY|DOWNAME|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|JUL(DAY|IAN)|PDJUL[GI]|MON(NAME|TH|YY)|QTRR?|YEAR"
    r"|YYMON|(WEEK|WORD)DAT[EX]|WEEKDAY|(YY)?WEEK[UVW]|(E|B|IS)8601DA|NLDATE.*|NENGO|MINGUO|H(EB)?DATE"
    r"|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)": _DAYS,
    r"TIME|HHMM|TOD|TIMEAMPM|(E|B|IS)8601TM": _SECONDS,
}
_FORMATS = {
    "SAS": _SAS,
    "SAS transport": _SAS,
    "SPSS": {
        r"[AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR": Declared(calendar=Calendar("seconds since 1582", 1.0, _1582)),
        r"[DM]?TIME": _SECONDS,
    },
    "Stata": {
        r"%-?T?D.*": _DAYS,
        r"%-?TC.*": Declared(calendar=Calendar("milliseconds since 1960", 1e-3, _1960)),
        r"%-?TW.*": Declared(calendar=Calendar("weeks since 1960", period=_week)),
        r"%-?TM.*": Declared(calendar=Calendar("months since 1960", period=partial(_months, 1, "-{:02}"))),
        r"%-?TQ.*": Declared(calendar=Calendar("quarters since 1960", period=partial(_months, 3, "Q{}"))),
        r"%-?TH.*": Declared(calendar=Calendar("half-years since 1960", period=partial(_months, 6, "H{}"))),
        r"%-?TY.*": Declared(calendar=Calendar("years", period=_year, otherwise="number")),
    },
}


def declared_by_format(program: str, display_format: str | None) -> Declared:
    name = re.sub(r"[0-9]*[.]?[0-9]*$", "", (display_format or "").strip().upper())  # without its width
    return next((each for names, each in _FORMATS[program].items() if re.fullmatch(names, name)), Declared())
