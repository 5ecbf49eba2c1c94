"""The command's process: its settings, which the library may not change, and stopping cleanly on a signal."""

import _thread
import atexit
import ctypes
import gc
import os
import re
import signal
import sys
from threading import Event, Thread
from typing import Self

# Settings of the whole process, which the command may change and the library may not.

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


# Stopping a run on a signal, so that it cleans up after itself.

_SECONDS_BETWEEN_TRIES = 0.5


class _Stopped(BaseException):
    """Typer would swallow a KeyboardInterrupt without a word."""


class Interruption:
    """By Ctrl-C, a scheduler, a dropped connection, or Ctrl-Break on Windows. `number` is the first signal's."""

    def __init__(self) -> None:
        self.number, self._finished = 0, Event()

    def __enter__(self) -> Self:
        others = [getattr(signal, name) for name in ("SIGHUP", "SIGBREAK") if hasattr(signal, name)]
        heeded = [each for each in others if signal.getsignal(each) != signal.SIG_IGN]  # as it is under nohup
        for number in (signal.SIGINT, signal.SIGTERM, *heeded):
            signal.signal(number, self._stop)
        return self

    def __exit__(self, *_: object) -> None:
        self._finished.set()

    def _stop(self, number: int, _: object) -> None:
        if self._finished.is_set():
            return
        if not self.number:
            self.number = number
            Thread(target=self._insist, daemon=True).start()
        elif sys.exception():  # a second signal must not cut the clean-up short
            return
        raise _Stopped

    def _insist(self) -> None:
        """A library may swallow the exception, and the run would then go on to its end."""
        while not self._finished.wait(_SECONDS_BETWEEN_TRIES):
            _thread.interrupt_main(signal.Signals(self.number))
