"""Which table each covariate comes from."""

from dataclasses import dataclass

from dr_engine.sql.cohort.cohort import Needs
from dr_engine.sql.sources.opening import Sources
from dr_engine.sql.sources.source import COVARIATE, Kind, Wanted, missing_column


@dataclass(frozen=True)
class Covariates:
    """`keys` has our column for each of the user's names; two spellings of one column share a key.

    A column in both tables is read from the visits. Its `twins` entry is read only to check that they agree.
    The `modelled` keys are of columns that only models use.
    """

    keys: dict[str, str]
    in_subjects: dict[str, Wanted]
    in_visits: dict[str, Wanted]
    twins: dict[str, Wanted]
    modelled: set[str]

    @property
    def names(self) -> dict[str, str]:
        """The user's name for each key."""
        wanted = self.in_subjects | self.in_visits
        return {key: wanted[key].name for key in self.keys.values()}


def place_covariates(sources: Sources, needs: Needs, prefix: str = "c", purpose: str = COVARIATE) -> Covariates:
    tables = [source for source in (sources.subjects, sources.visits) if source]
    keys: dict[str, str] = {}
    by_place: dict[tuple[tuple[int, ...], ...], str] = {}
    in_subjects: dict[str, Wanted] = {}
    in_visits: dict[str, Wanted] = {}
    for name in dict.fromkeys((*needs.labels, *needs.covariates)):
        place = tuple(tuple(source.matches(name)) for source in tables)
        if not any(place):
            raise missing_column(name, purpose, tables)
        keys[name] = key = by_place.setdefault(place, f"{prefix}{len(by_place)}")
        for wanted, positions in zip((in_subjects, in_visits), place, strict=False):
            if positions:
                kind: Kind = "label" if name in needs.labels else "date" if name in needs.dates else "covariate"
                wanted.setdefault(key, Wanted(name, kind, purpose, name in (needs.referenced, *needs.references)))
    twins = {f"{key}_twin": in_subjects.pop(key) for key in list(in_subjects) if key in in_visits}
    otherwise = {key for name, key in keys.items() if name not in (needs.modelled or ()) or name == needs.compared}
    return Covariates(keys, in_subjects, in_visits, twins, set(keys.values()) - otherwise)
