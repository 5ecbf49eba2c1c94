"""The jobs, their peers and their targets."""

from dataclasses import dataclass, replace

VISITS = "--visit-time at"
PREVENTION = f"estimate {VISITS} --group arm --at 60 --covariates {','.join(f'x{j}' for j in range(1, 12))},tc"
FIVE = f"{PREVENTION} --method km,ipcw,gformula,dr,aipcw"
LIMITED = "--memory-limit 2GB"
CURVE = "curve --group a --censored 0,2 --at 365,1825"
COX = "cox --model a+x1+x2+x3+x4+x5+x6"
ATE = "ate --treatment a --covariates x1,x2,x3,x4,x5,x6 --at 365"
THERAPY = f"emulate {VISITS} --treatment drug --covariates x1,x2,x3,marker,flag --memory-limit 2GB"
TRIALS = f"{THERAPY} --trials 12 --at 12"
LANDMARK = f"landmark {VISITS} --state score --informative 2 --at"


@dataclass(frozen=True)
class Ours:
    command: str
    workload: str
    subjects: int
    kind: str = "parquet"


@dataclass(frozen=True)
class Release(Ours):
    """The same command in release 0427cf0. The rows that both give must agree."""


@dataclass(frozen=True)
class Peer:
    """`job` is in peers.R or peers.py. Its printed numbers must match our `compared` rows.

    With `rounds`, it prints the seconds of one round instead, and that many rounds are what we are timed against.
    """

    name: str
    job: str
    workload: str
    subjects: int
    compared: tuple[str, str] | None = None
    rounds: int = 0

    @property
    def in_r(self) -> bool:
        return self.job not in ("lifelines", "survival", "pySEQTarget")


@dataclass(frozen=True)
class Job:
    """`ratio` is the most that our time may be over the other's, which is a peer or a smaller run of ours."""

    name: str
    ours: Ours
    other: Peer | Ours | None = None
    ratio: float | None = None
    gigabytes: float | None = None
    memory_ratio: float | None = None
    scans: float | None = None  # the most that our time may be over a bare scan's


def _scaling(
    name: str, command: str, workload: str, subjects: int, ratio: float | None, gigabytes: float | None
) -> Job:
    return Job(name, Ours(command, workload, subjects), Ours(command, workload, subjects // 10), ratio, gigabytes)


MILLION = 10**6


def _beside(name: str, command: str, workload: str, ours: str, other: str, ratio: float) -> Job:
    """The same run under two options."""
    return Job(
        name, Ours(f"{command} {ours}", workload, MILLION), Ours(f"{command} {other}", workload, MILLION), ratio, 3
    )


_COEFFICIENTS = ("cox", "coefficient")
_COXPH = Peer("R coxph", "coxph", "registry", MILLION, _COEFFICIENTS)


def _against_release(name: str, command: str, workload: str, ratio: float, subjects: int = 100_000) -> Job:
    run = f"{command} {LIMITED}", workload, subjects
    return Job(name, Ours(*run), Release(*run), ratio, 3)


def _numbered(prefix: str, count: int) -> str:
    return ",".join(f"{prefix}{j + 1}" for j in range(count))


_DATED = "estimate --origin entered --visit-time date --group arm"
_LONG = f"{_DATED} --visit-name test --visit-value value"
_LABS = f"{_LONG} --period 30 --at 1800 --covariates {_numbered('x', 11)},{_numbered('lab', 10)}"
JOBS = [
    _against_release("flags", f"{PREVENTION},{_numbered('d', 30)}", "flags", 1 / 5, 20_000),
    _against_release("hospital", f"{PREVENTION},hospital", "hospitals", 1 / 3),
    _against_release("labs", _LABS, "labs", 1 / 3),
    _against_release("csv", f"{_DATED} --period 30 --at 1800 --covariates {_numbered('x', 11)},tc", "dated", 1 / 2),
    _against_release("weekly", f"{_LONG} --period 7 --at 1799 --covariates {_numbered('x', 11)},lab1", "labs", 1 / 1.5),
    _against_release("ate-wide", ATE.replace("x6", f"x6,{_numbered('b', 300)}"), "codes", 1 / 3),
    _scaling("labs-million", f"{_LABS} {LIMITED}", "labs", MILLION, 12, 3),
    _scaling("claims-weekly", f"run weekly.toml {LIMITED}", "claims", MILLION, 12, 3),
    _against_release("estimate-million", PREVENTION, "prevention", 1.2, MILLION),
    Job(
        "estimate",
        Ours(FIVE, "prevention", 7_832, "csv"),
        Peer("R's three fits alone", "fits", "prevention", 7_832, rounds=1),
        1 / 2,
    ),
    Job(
        "estimate-bootstrap",
        Ours(f"{FIVE} --bootstrap 200", "prevention", 7_832, "csv"),
        Peer("200 rounds of those", "fits", "prevention", 7_832, rounds=200),
        1 / 100,
    ),
    _scaling("estimate-large", f"{FIVE} {LIMITED}", "prevention", 10 * MILLION, 12, 3),
    Job(
        "curve",
        Ours(CURVE, "registry", 10 * MILLION),
        Peer("lifelines", "lifelines", "registry", 10 * MILLION, ("km", "survival")),
        gigabytes=1,
    ),
    Job("curve-large", Ours(f"{CURVE} --memory-limit 1GB", "registry", 100 * MILLION), gigabytes=1.5),
    Job("cox", Ours(COX, "registry", MILLION, "csv"), _COXPH),
    Job(
        "cox-rust",
        Ours(COX, "registry", MILLION),
        Peer("PyPI survival", "survival", "registry", MILLION, _COEFFICIENTS),
        1,
    ),
    Job(
        "cox-truncated",
        Ours("cox --truncation window --model z", "truncated", MILLION, "csv"),
        Peer("R coxph, untruncated", "coxph", "registry", MILLION),
        1,
        1.5,
    ),
    Job("fine-gray", Ours(f"{COX} --fine-gray", "registry", MILLION), Ours(COX, "registry", MILLION), 2, 1.5),
    # crr has Breslow's ties, and on tied days other weights; the tests compare with it on untied data.
    Job(
        "fine-gray-crr",
        Ours(f"{COX} --fine-gray", "registry", 20_000, "csv"),
        Peer("cmprsk crr", "crr", "registry", 20_000),
        1 / 20,
    ),
    # On tied days riskRegression's augmentation is another estimator; the tests compare with it on untied data.
    Job(
        "ate", Ours(ATE, "registry", 5_000, "csv"), Peer("riskRegression", "riskRegression", "registry", 5_000), 1 / 50
    ),
    Job(
        "ate-million",
        Ours(ATE, "registry", MILLION, "csv"),
        Peer("mets binregATE", "mets", "registry", MILLION),
        1 / 2.5,
        1.5,
    ),
    _scaling("ate-distinct", ATE, "distinct", 200_000, 15, None),
    _scaling("ate-large", f"{ATE} --memory-limit 2GB", "registry", 10 * MILLION, 12, 3),
    _scaling("landmark", f"{LANDMARK} 7,30,90", "waitlist", MILLION, 12, 2),
    _scaling("landmark-states", f"{LANDMARK} 30,365,1000", "meld", 35_000, 12, 2),
    _scaling("landmark-distinct", f"{LANDMARK} 7,30,90", "exact-waitlist", 100_000, None, None),
    _scaling("landmark-grid", f"{LANDMARK} 7,30,90 --time-grid 0.1", "exact-waitlist", 100_000, 20, None),
    _scaling("emulate", f"{THERAPY} --horizon 36", "therapy", MILLION, 12, 3),
    _beside("check", f"{THERAPY} --at 12,24", "therapy", "", "--no-check", 1.25),
    _beside("check-ate", ATE, "registry", "", "--no-check", 1.25),
    _beside("adapt", f"{THERAPY} --at 12,24", "therapy", "--adapt", "", 3),
    _beside("sensitivity", f"{THERAPY} --at 12,24", "therapy", "--sensitivity 0.25,0.5,2,3,5", "", 1.25),
    _scaling("trials-large", TRIALS, "therapy", MILLION, 12, 3),
    # Its censoring weights do not accumulate, so only time and memory are compared.
    Job(
        "trials",
        Ours(TRIALS, "therapy", 100_000),
        Peer("pySEQTarget", "pySEQTarget", "therapy", 100_000),
        1 / 3,
        memory_ratio=1 / 3,
    ),
    Job("calendar-trials", Ours(f"run calendar.toml {LIMITED}", "claims", 200_000), gigabytes=3),
    _beside("variants", "run", "claims", f"variants.toml {LIMITED}", f"one.toml {LIMITED}", 4),
    replace(_scaling("cohort", f"cohort {LIMITED}", "claims", MILLION, 12, 3), scans=10),
]
