"""Words for the user to type, quoted as the shell of this machine needs."""

import re
import shlex
import sys
from collections.abc import Iterable


def quoted(word: str) -> str:
    return _for_windows(word) if sys.platform == "win32" else shlex.quote(word)


def joined(words: Iterable[str]) -> str:
    return " ".join(map(quoted, words))


def _for_windows(word: str) -> str:
    """The command prompt knows only double quotes. One inside is doubled, as is a backslash before one."""
    if re.fullmatch(r"[\w.:/\\+=-]+", word):
        return word
    return '"' + re.sub(r'(\\+)(?="|$)', r"\1\1", word).replace('"', '""') + '"'
