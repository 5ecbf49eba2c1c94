"""Text in CSV, which a spreadsheet must not run as a formula."""

import re

_FORMULA_START = re.compile(r"\s*[=+\-@]|[\t\r\n]")
_NUMBER = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"


def as_text(text: str) -> str:
    is_formula = _FORMULA_START.match(text) and not re.fullmatch(rf"{_NUMBER}( vs {_NUMBER})?", text)
    return "'" + text if is_formula else text
