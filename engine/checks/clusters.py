"""Whether enough clusters stand behind an interval. Their number says little if a few hold most of the subjects."""

from collections.abc import Iterator, Sequence

from dr_engine.conventions.disclosure import count_text
from dr_engine.conventions.errors import counted
from dr_engine.conventions.remarks import ADVICE, SERIOUS, Remark
from dr_engine.sql.cohort.cohort import Clusters

# In all, and in a part. With two thirds of these, a test at 5% rejects a true null about 8% of the time.
_FEWEST, _FEWEST_IN_A_PART, _GRAVE = 30, 15, 2 / 3


def too_few(counts: Sequence[Clusters]) -> Iterator[Remark]:
    def share(clusters: Clusters) -> float:
        return round(clusters.effective) / (_FEWEST_IN_A_PART if clusters.where else _FEWEST)

    def is_grave(clusters: Clusters) -> bool:
        return clusters.bears_the_answer and share(clusters) < _GRAVE

    worst = min(counts, key=lambda each: (not is_grave(each), share(each)))
    if share(worst) < 1:
        shortage = f"only {counted(worst.number, 'cluster')}{worst.where}"
        if round(worst.effective) < 0.9 * worst.number:
            shortage = (
                f"{counted(worst.number, 'cluster')}{worst.where}, but they are so unequal that they count as only "
                f"{count_text(worst.effective)}"
            )
        yield Remark(
            SERIOUS if is_grave(worst) else ADVICE,
            f"There are {shortage}. With so few, intervals are too narrow and p-values too small, by the bootstrap "
            "too. Merge any rare levels, or use a finer column if subjects are independent beyond it.",
        )
