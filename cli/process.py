"""Settings of the whole process, which the command may change and the library may not."""

import atexit
import ctypes
import gc
import os
import re
import sys

# glibc's M_TRIM_THRESHOLD, M_TOP_PAD and M_MMAP_THRESHOLD
_ALLOCATOR = {-1: 256 * 2**20, -2: 64 * 2**20, -3: 32 * 2**20}


def arguments() -> list[str]:
    """Windows has no shell to expand ~. Typer would, but it expands patterns too, which are DATA's to read."""
    if sys.platform != "win32":
        return sys.argv[1:]
    return [
        os.path.expanduser(word) if re.match(r"~[/\\]", word) else os.path.expandvars(word) for word in sys.argv[1:]
    ]


def _fill_closed_streams() -> None:
    """Or the next file to be opened would take such a stream's number, and whatever a library prints."""
    for name, mode in (("stdin", "r"), ("stdout", "w"), ("stderr", "w")):
        if getattr(sys, name) is None:
            setattr(sys, name, open(os.devnull, mode, encoding="utf-8"))  # noqa: SIM115


def tune() -> None:
    _fill_closed_streams()
    # Imports make 300,000 objects and hardly any garbage; searching them, now and at exit, costs 0.4 s.
    gc.set_threshold(500_000)
    if sys.version_info < (3, 14):  # DuckDB is then left to clean up after Python has ended, which 3.14 aborts on
        atexit.register(gc.freeze)
    # glibc would return a block's arrays to the system and fetch them again for the next: a third of a kernel's time.
    if sys.platform == "linux" and (set_option := getattr(ctypes.CDLL(None), "mallopt", None)):
        for option, size in _ALLOCATOR.items():
            set_option(option, size)
