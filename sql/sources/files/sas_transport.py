"""Whether a SAS transport file is whole. Its reader stops at the last complete row without a word."""

import mmap
import re
from pathlib import Path

from dr_engine.conventions.errors import DataError

_RECORD = 80
_HEADER = b"HEADER RECORD*******"


def check_whole(file: Path, row_bytes: int) -> int | None:
    """Refuse a file that ends inside a row. Returns the number of rows, which only version 8 states."""
    with file.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as content:
        header = content.find(_HEADER + b"OBS")
        if header >= 0 and content.find(_HEADER + b"MEMB", header) >= 0:
            raise DataError(f"{file.name} holds several data sets. Export each to a file of its own.")
        left_over = (len(content) - header - _RECORD) % max(row_bytes, 1)
        padding = content[len(content) - left_over :]
        if header < 0 or len(content) % _RECORD or left_over >= _RECORD or padding.strip(b" "):
            raise DataError(f"{file.name} is truncated: it ends inside a row. Export or copy it again.")
        stated = re.match(rb"OBSV8 +HEADER RECORD!+ +([0-9]+) ", content[header + len(_HEADER) : header + _RECORD])
    return int(stated[1]) if stated else None
