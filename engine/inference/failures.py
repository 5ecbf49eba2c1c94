"""A method that fails leaves its own rows empty, and does not take the others with it."""

from collections.abc import Callable, Collection, Sequence
from typing import TypeVar

from dr_engine.conventions.errors import EstimationError, listing
from dr_engine.conventions.journal import Journal
from dr_engine.conventions.remarks import SERIOUS

Computed = TypeVar("Computed")
Method = TypeVar("Method")  # its name, or what prints as that


class MethodFailure(Exception):
    """The data cannot support `methods`. The message names the cause and the remedy."""

    def __init__(self, message: str, methods: Collection[object]) -> None:
        super().__init__(message)
        self.methods = methods


def with_working_methods(
    journal: Journal,
    methods: Sequence[Method],
    compute: Callable[[tuple[Method, ...]], Computed],
    safeguards: Callable[[Method], int] = lambda _: 1,
) -> Computed:
    """Compute, leaving out methods as they fail. If none is left, the run has failed.

    A method has two `safeguards` if it is doubly robust, and none if it is crude. It is serious to be left with fewer.
    """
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
    left = max(map(safeguards, working))
    for failed, cause in failures:
        if max(map(safeguards, failed)) <= left:
            journal.warn(f"No estimate by {listing(failed)}. {cause}")
        else:
            outcome = "the answer rests on one set of models alone" if left else "there is no adjusted answer"
            journal.warn(f"No estimate by {listing(failed)}, so {outcome}. {cause}", SERIOUS)
    return computed
