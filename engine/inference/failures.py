"""A method that fails leaves its own rows empty, and does not take the others with it."""

from collections.abc import Callable, Collection, Sequence
from typing import TypeVar

from dr_engine.conventions.errors import EstimationError, listing
from dr_engine.conventions.journal import Journal

Computed = TypeVar("Computed")
Method = TypeVar("Method")  # its name, or what prints as that


class MethodFailure(Exception):
    """The data cannot support `methods`. The message names the cause and the remedy."""

    def __init__(self, message: str, methods: Collection[object]) -> None:
        super().__init__(message)
        self.methods = methods


def with_working_methods(
    journal: Journal, methods: Sequence[Method], compute: Callable[[tuple[Method, ...]], Computed]
) -> Computed:
    """Compute, leaving out methods as they fail. If none is left, the run has failed."""
    working, failures = tuple(methods), []
    while True:
        try:
            computed = compute(working)
            break
        except MethodFailure as failure:
            failed = [method for method in working if method in failure.methods]
            working = tuple(method for method in working if method not in failed)
            failures.append((failed, str(failure)))
            if not (working and failed):
                raise EstimationError(" ".join(cause for _, cause in failures)) from None
    for failed, cause in failures:
        journal.warn(f"No estimate by {listing(failed)}. {cause}")
    return computed
