"""Stopping a run on a signal, so that it cleans up after itself."""

import _thread
import signal
import sys
from threading import Event, Thread
from typing import Self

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
