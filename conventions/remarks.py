"""What a check has to say, and how much it matters."""

from dataclasses import dataclass
from enum import IntEnum


class Severity(IntEnum):
    """A remark is SERIOUS if the headline may be wrong by more than its interval allows.

    ADVICE is worth acting on, though the headline can stand. A NOTE asks for nothing.
    """

    NOTE = 0
    ADVICE = 1
    SERIOUS = 2


NOTE, ADVICE, SERIOUS = Severity


@dataclass(frozen=True)
class Remark:
    """`text` names the cause and the remedy. `where` is the group that it is about, as in " in group a".

    Remarks with the same `cause` are symptoms of one trouble, and only the gravest is made for each group. One
    without a `where` speaks for every group. A `mere_symptom` cannot say what the cause is, so it silences no other.
    `no_answer` is why the headline must not be given as a plain answer, if it must not.
    """

    severity: Severity
    text: str
    where: str = ""
    cause: str = ""
    no_answer: str = ""
    mere_symptom: bool = False


def by_size(standard_errors: float) -> Severity:
    """Of a bias of this size. At one standard error, a 95% interval covers 83% of the time; at a half, 92%."""
    return SERIOUS if standard_errors > 1 else ADVICE if standard_errors > 0.5 else NOTE


def unused(flag: str) -> Remark:
    return Remark(ADVICE, f"{flag} is not used: no chosen method needs it, or nobody's follow-up ends that way.")
