"""R's saved objects, parsed by rdata, with the kinds of vector that it gets wrong or lacks. No R code is run."""

import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from dr_engine.conventions.errors import DataError

_RAW, _HAS_ATTRIBUTES = 24, 1 << 9
# As R does, since Windows calls it that. Five bytes have no character there, and keep their own.
_CP1252 = {byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(0x80, 0xA0)}
_LATIN1_NAMES = ("latin1", "iso88591")
_MARKED_LATIN1, _MARKED_UTF8 = 1 << 2, 1 << 3


def parsed(file: Path) -> Any:
    from rdata.parser import DEFAULT_ALTREP_MAP, parse_data

    compact = {b"compact_intseq": _integers, b"deferred_string": _deferred_text}
    settings = {"expand_altrep": True, "altrep_constructor_dict": {**DEFAULT_ALTREP_MAP, **compact}}
    try:
        content = file.read_bytes()
        with warnings.catch_warnings(action="ignore"):  # they are about the file's extension
            try:
                return parse_data(content, extension=".rds", **settings)  # type: ignore[arg-type]
            except NotImplementedError:
                return _with_raw_vectors(content, settings)
    except (MemoryError, OSError):
        raise
    except Exception as fault:  # the parser has no error class of its own
        raise DataError(
            f"{file.name} is truncated, damaged, or holds an R object that cannot be read here ({fault}). Save a "
            "plain data frame again with saveRDS()."
        ) from None


def pairs(pairlist: Any) -> Iterator[tuple[str, Any]]:
    """The names and values of an object's attributes, or of a workspace."""
    while pairlist is not None and pairlist.info.type.name == "LIST":
        symbol = pairlist.tag and (pairlist.tag.referenced_object or pairlist.tag)
        value, pairlist = pairlist.value
        if symbol:
            yield symbol.value.value.decode(errors="replace"), value


def texts_of(vector: Any, encoding: str) -> list[str | None]:
    """`encoding` is that of the strings which do not mark their own."""
    is_latin1 = re.sub(r"[\W_]", "", encoding.lower()) in _LATIN1_NAMES

    def decoded(string: Any) -> str | None:
        if string.value is None or isinstance(string.value, str):
            return string.value
        if string.info.gp & _MARKED_UTF8:
            return str(string.value, "utf-8")
        if string.info.gp & _MARKED_LATIN1 or is_latin1:
            return str(string.value, "latin-1").translate(_CP1252)
        return str(string.value, encoding)

    return list(map(decoded, vector.value))


def _info(kind: str) -> Any:
    from rdata.parser import RObjectInfo, RObjectType

    return RObjectInfo(RObjectType[kind], False, False, False, 0, 0)


def _integers(state: Any) -> tuple[Any, np.ndarray]:
    """Such as n:1, whose end rdata cuts off."""
    count, first, step = map(int, state.value)
    return _info("INT"), (first + step * np.arange(count)).astype(np.int32)


def _deferred_text(state: Any) -> tuple[Any, list[Any]]:
    """as.character() stores the numbers. A whole one is written in full, so that it matches the same id elsewhere."""
    from rdata.parser import RObject

    numbers, info = state.value[0].value, _info("CHAR")
    values = np.ma.filled(np.ma.asarray(numbers).astype(float), np.nan) + 0.0
    texts = (None if np.isnan(value) else f"{value:.15g}".replace("inf", "Inf") for value in values)
    return _info("STR"), [RObject(info, text, None) for text in texts]


def _with_raw_vectors(content: bytes, settings: dict[str, Any]) -> Any:
    """Parse again, and pass over those, since a column that is not in use must not stop the others."""
    from rdata.parser import RObject
    from rdata.parser._xdr import ParserXDR

    class Parser(ParserXDR):
        def parse_R_object(self, references: Any = None, codes: Any = None, info_int: int | None = None) -> Any:
            start = self.file.tell()
            if info_int is None and (flags := self.parse_int()) & 0xFF == _RAW:
                self.parse_string(self.parse_int())
                attributes = self.parse_R_object(references, codes) if flags & _HAS_ATTRIBUTES else None
                return RObject(_info("RAW"), None, attributes)
            self.file.seek(start)
            return super().parse_R_object(references, codes, info_int)

    header = re.match(rb"(RDX[23]\n)?X\n", content)
    if not header:
        raise NotImplementedError("it was saved with ascii = TRUE")
    return Parser(memoryview(content)[header.end() :], **settings).parse_all()
