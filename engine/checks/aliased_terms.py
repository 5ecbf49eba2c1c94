"""The words for terms that a fit drops, or whose coefficient runs to infinity."""

from collections.abc import Iterable

from dr_engine.conventions.disclosure import from_data
from dr_engine.conventions.errors import listing

DROP_THE_TERM = "Merge levels, or drop the term."


def aliased(models: str, terms: Iterable[str]) -> str:
    return (
        f"{models}: dropped {listing(terms)} as aliased: constant, an empty level, or a combination of earlier terms."
    )


def separated(models: str, terms: Iterable[str], advice: str = DROP_THE_TERM) -> str:
    """Where there are few events, the terms tell what those subjects were like."""
    return (
        f"{models}: separation in {from_data(listing(terms))}. The coefficient runs to infinity and its standard "
        f"error means nothing. {advice}"
    )
