"""A run's progress, on stderr: bars in a terminal, and a line now and then in a job's log."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from threading import Event, Thread
from typing import Any

import typer

from dr_engine.conventions.errors import printable
from dr_engine.conventions.schedule import BOOTSTRAP, Schedule

_SECONDS_BETWEEN_LINES = 30.0


class _Follower(logging.Handler):
    """Reads the library's log records. The bootstrap has one bar, and the current query another."""

    def __init__(self, bars: Any = None) -> None:
        super().__init__()
        self.schedule: Schedule | None = None
        self._bars = bars
        self._tasks: dict[bool, tuple[str, int]] = {}

    def emit(self, record: logging.LogRecord) -> None:
        self.schedule = getattr(record, "schedule", self.schedule)
        if hasattr(record, "forewarning"):
            notice = f"This will take a while. {printable(record.getMessage())}"
            if self._bars:
                self._bars.console.print(notice, markup=False, highlight=False, emoji=False)
            else:
                typer.echo(notice, err=True)
        if self._bars and hasattr(record, "progress"):
            name, done, total = record.progress
            line = name == BOOTSTRAP
            if line in self._tasks and (self._tasks[line][0] != name or total is None):
                self._bars.remove_task(self._tasks.pop(line)[1])
            if line not in self._tasks:
                self._tasks[line] = name, self._bars.add_task(printable(name)[:60], total=total)
            self._bars.update(self._tasks[line][1], completed=done, total=total)


@contextmanager
def progress(place: str = "") -> Iterator[None]:
    """`place` says which of several analyses this is."""
    lead = f"{place}. " if place else ""
    logger = logging.getLogger("dr_engine")
    with _bars(lead) if sys.stderr.isatty() else _lines(lead) as follower:
        level = logger.level
        logger.addHandler(follower)
        logger.setLevel(logging.DEBUG)
        try:
            yield
        finally:
            logger.removeHandler(follower)
            logger.setLevel(level)


@contextmanager
def _bars(lead: str) -> Iterator[_Follower]:
    from rich.console import Console, Group
    from rich.live import Live
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn
    from rich.text import Text

    console = Console(stderr=True)
    bars = Progress(TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), console=console)
    follower = _Follower(bars)

    def drawn() -> Group:
        return Group(Text(f"{lead}{follower.schedule}"), bars) if follower.schedule else Group(bars)

    with Live(get_renderable=drawn, console=console, transient=True, redirect_stdout=False):
        yield follower


@contextmanager
def _lines(lead: str) -> Iterator[_Follower]:
    follower, finished = _Follower(), Event()

    def write() -> None:
        while not finished.wait(_SECONDS_BETWEEN_LINES):
            if follower.schedule:
                typer.echo(f"{lead}{follower.schedule}", err=True)

    writer = Thread(target=write, daemon=True)
    writer.start()
    try:
        yield follower
    finally:
        finished.set()
        writer.join()
