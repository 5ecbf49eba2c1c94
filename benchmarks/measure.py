"""Running a whole process, and taking its time and peak memory."""

import os
import subprocess
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median


@dataclass(frozen=True)
class Run:
    seconds: float
    gigabytes: float
    output: str


def run(words: Sequence[object]) -> Run:
    # An installed package has its bytecode, so the checkout is allowed to cache its own.
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        began = time.perf_counter()
        process = subprocess.Popen(list(map(str, words)), stdout=output, stderr=errors, env=environment)
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - began, os.waitstatus_to_exitcode(status)
        output.seek(0)
        errors.seek(0)
        if process.returncode:
            raise RuntimeError(f"{' '.join(map(str, words))} failed:\n{errors.read()[-2000:]}")
        return Run(seconds, usage.ru_maxrss * 1024 / 1e9, output.read())


def side_by_side(commands: Sequence[Sequence[object]], rounds: int) -> list[Run]:
    """Median time and greatest memory. The commands take turns, so that a slow spell falls on all alike."""
    runs: list[list[Run]] = [[] for _ in commands]
    for _ in range(rounds):
        for command, done in zip(commands, runs, strict=True):
            if not done or done[0].seconds < 30:
                done.append(run(command))
    return [Run(median(r.seconds for r in done), max(r.gigabytes for r in done), done[0].output) for done in runs]
