"""python -m benchmarks [JOB ...] [--write]: run us and the installed peers side by side, as whole processes."""

import argparse
import csv
import io
import shutil
import subprocess
import sys
from pathlib import Path

from benchmarks.jobs import JOBS, Job, Ours, Peer, Release
from benchmarks.measure import Run, run, side_by_side
from benchmarks.pages import markdown, put_table, table_rows

ROOT = Path(__file__).parent.parent
HEADER = ["job", "subjects", "time", "bare scan", "memory", "against", "its time", "ratio", "target", "answers"]
# Sums, because Parquet's own statistics would answer a count or a maximum without a scan.
SCAN = """
import duckdb, sys
forms = {"VARCHAR": "strlen({})", "DATE": "{} - DATE '1970-01-01'"}
for rows in (duckdb.sql(f"FROM '{file}'") for file in sys.argv[1:]):
    columns = (forms.get(str(kind), "{}").format(f'"{name}"') for name, kind in zip(rows.columns, rows.types))
    rows.aggregate(", ".join(f"sum({column})" for column in columns)).fetchall()
"""


def files(data: Path, workload: str, subjects: int, kind: str) -> list[Path]:
    """The subjects, then any visits, made on first use."""
    folder = data / f"{workload}-{subjects}-{kind}"
    if not folder.exists():
        draft = folder.with_suffix(".part")
        draft.mkdir(parents=True, exist_ok=True)
        run([sys.executable, "-m", "benchmarks.workloads", workload, subjects, kind, draft])
        draft.rename(folder)
    return sorted(file for file in folder.iterdir() if file.suffix in (".csv", ".parquet") and file.stem != "truth")


def command_of(side: Ours | Peer, arguments: argparse.Namespace) -> list[object] | None:
    """None for a peer that is not installed."""
    if isinstance(side, Ours):
        subjects, *visits = files(arguments.data, side.workload, side.subjects, side.kind)
        name, *options = side.command.split()
        python = arguments.release if isinstance(side, Release) else Path(sys.executable)
        if not python.exists():
            return None
        program = [python, "-m", "dr_engine.cli", name]
        if name == "cohort":
            return [*program, subjects.with_name("analysis.toml"), *options, "--output", subjects.with_name("made")]
        if name == "run":
            subjects, visits = subjects.with_name(options.pop(0)), []
        return [*program, subjects, *["--visits"] * len(visits), *visits, *options, "--format", "csv"]
    if side.in_r:
        package = side.job if side.job in ("mets", "riskRegression") else "survival"
        program, script, probe = "Rscript", "peers.R", ["-e", f"library(data.table); library({package})"]
    else:
        program, script, probe = str(arguments.peers), "peers.py", ["-c", f"import {side.job}"]
    if not shutil.which(program) or subprocess.run([program, *probe], capture_output=True, check=False).returncode:
        return None
    data = files(arguments.data, side.workload, side.subjects, "csv" if side.in_r else "parquet")
    return [program, ROOT / "benchmarks" / script, side.job, *data]


def largest_gap(peer: Peer, ours: Run, theirs: Run) -> float:
    assert peer.compared
    rows = [
        row for row in csv.DictReader(io.StringIO(ours.output)) if (row["method"], row["quantity"]) == peer.compared
    ]
    return max(abs(float(row["estimate"]) - float(x)) for row, x in zip(rows, theirs.output.split(), strict=True))


def gap_from_release(ours: Run, theirs: Run) -> float | None:
    """The largest, in any risk or its standard error. Restricted means have since been corrected."""

    def numbers(output: str) -> dict[tuple[str, ...], float]:
        rows = (row for row in csv.DictReader(io.StringIO(output)) if row["quantity"].startswith("risk"))
        cells = ((row, column) for row in rows for column in ("estimate", "std_error") if row[column])
        return {(row["method"], row["quantity"], row["group"], column): float(row[column]) for row, column in cells}

    now, before = numbers(ours.output), numbers(theirs.output)
    return max((abs(now[key] - before[key]) for key in now.keys() & before.keys()), default=None)


def measured(job: Job, arguments: argparse.Namespace) -> tuple[list[str], bool]:
    """The job's row, and whether the answers agree."""
    scan = [sys.executable, "-c", SCAN, *files(arguments.data, job.ours.workload, job.ours.subjects, job.ours.kind)]
    commands = [scan, command_of(job.ours, arguments), job.other and command_of(job.other, arguments)]
    bare, ours, *others = side_by_side([command for command in commands if command], arguments.rounds)
    name = f"{job.other.subjects:,} subjects" if isinstance(job.other, Ours) else job.other.name if job.other else ""
    if isinstance(job.other, Ours) and job.other.subjects == job.ours.subjects:
        name = "release 0427cf0" if isinstance(job.other, Release) else f"our {job.other.command.split()[0]}"
    targets, comparison, answers, agree = [], ["not installed" * bool(job.other), ""], "", True
    for other in others:
        peer = job.other if isinstance(job.other, Peer) else None
        seconds = float(other.output) * peer.rounds if peer and peer.rounds else other.seconds
        comparison = [f"{seconds:,.1f} s", f"{ours.seconds / seconds:.3g}"]
        if job.ratio:
            targets.append((f"≤ {job.ratio:.3g}", ours.seconds <= job.ratio * seconds))
        if job.memory_ratio:
            target = f"≤ {job.memory_ratio:.3g} of its {other.gigabytes:.1f} GB"
            targets.append((target, ours.gigabytes <= job.memory_ratio * other.gigabytes))
        gap = largest_gap(peer, ours, other) if peer and peer.compared else None
        gap = gap_from_release(ours, other) if isinstance(job.other, Release) else gap
        if gap is not None:
            agree = gap <= (1e-8 if isinstance(job.other, Release) else 1e-7)
            answers = f"{'within' if agree else 'DIFFER by'} {gap:.0e}"
    if job.scans:
        targets.append((f"≤ {job.scans:g} scans", ours.seconds <= job.scans * bare.seconds))
    if job.gigabytes:
        targets.append((f"< {job.gigabytes:g} GB", ours.gigabytes < job.gigabytes))
    verdict = ", ".join(target if met else f"**{target} missed**" for target, met in targets)
    ours_cells = [
        f"{job.ours.subjects:,}",
        f"{ours.seconds:.1f} s",
        f"{bare.seconds:.1f} s",
        f"{ours.gigabytes:.2f} GB" + (f", and {ours.scratch:.1f} GB of scratch" if ours.scratch >= 0.1 else ""),
    ]
    return [job.name, *ours_cells, name, *comparison, verdict, answers], agree


def main() -> None:
    names = [job.name for job in JOBS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=f"any of {', '.join(names)}; default: all")
    parser.add_argument("--rounds", type=int, default=3, help="runs of each command that takes under 30 s")
    parser.add_argument("--data", type=Path, default=ROOT / "out" / "workloads", help="where the workloads are kept")
    parser.add_argument(
        "--peers", type=Path, default=ROOT / ".venv-peers/bin/python", help="the Python that has the peers"
    )
    parser.add_argument(
        "--release", type=Path, default=ROOT / ".venv-release/bin/python", help="the Python that has release 0427cf0"
    )
    parser.add_argument("--write", action="store_true", help="put these jobs' rows in the manual")
    arguments = parser.parse_args()
    if set(arguments.jobs) - set(names):
        parser.error("name only known jobs")
    page, agreed = ROOT / "docs" / "explanation" / "performance.md", True
    print(markdown(HEADER, []), flush=True)
    for name in arguments.jobs or names:
        row, agree = measured(JOBS[names.index(name)], arguments)
        agreed &= agree
        print(markdown(HEADER, [row]).splitlines()[-1], flush=True)
        if arguments.write:
            rows = {each[0]: each for each in (*table_rows(page, "figures"), row)}
            put_table(page, "figures", markdown(HEADER, [rows[each] for each in names if each in rows]))
    sys.exit(0 if agreed else "An answer differs from its peer's.")


if __name__ == "__main__":
    main()
