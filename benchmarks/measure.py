"""Running a whole process, and taking its time, peak memory and scratch space."""

import os
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from statistics import median
from threading import Event, Thread


@dataclass(frozen=True)
class Run:
    seconds: float
    gigabytes: float
    scratch: float  # gigabytes
    output: str


@contextmanager
def _disk_in_use() -> Iterator[list[int]]:
    """Readings of the whole temporary disk, since a scratch file need not have a name."""
    readings, finished = [shutil.disk_usage(tempfile.gettempdir()).used], Event()

    def read() -> None:
        while not finished.wait(0.5):
            readings.append(shutil.disk_usage(tempfile.gettempdir()).used)

    Thread(target=read).start()
    try:
        yield readings
    finally:
        finished.set()


def run(words: Sequence[object]) -> Run:
    # An installed package has its bytecode, so the checkout is allowed to cache its own.
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors, _disk_in_use() as disk:
        began = time.perf_counter()
        process = subprocess.Popen(list(map(str, words)), stdout=output, stderr=errors, env=environment)
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - began, os.waitstatus_to_exitcode(status)
        output.seek(0)
        errors.seek(0)
        if process.returncode:
            raise RuntimeError(f"{' '.join(map(str, words))} failed:\n{errors.read()[-2000:]}")
        return Run(seconds, usage.ru_maxrss * 1024 / 1e9, (max(disk) - disk[0]) / 1e9, output.read())


def side_by_side(commands: Sequence[Sequence[object]], rounds: int) -> list[Run]:
    """Median time and greatest memory. The commands take turns, so that a slow spell falls on all alike."""
    runs: list[list[Run]] = [[] for _ in commands]
    for _ in range(rounds):
        for command, done in zip(commands, runs, strict=True):
            if not done or done[0].seconds < 30:
                done.append(run(command))
    return [_typical(done) for done in runs]


def _typical(runs: Sequence[Run]) -> Run:
    memory, scratch = max(each.gigabytes for each in runs), max(each.scratch for each in runs)
    return Run(median(each.seconds for each in runs), memory, scratch, runs[0].output)
