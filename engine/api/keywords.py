"""An analysis's typed keywords and their descriptions, made from its declared options."""

import inspect
import textwrap
from collections.abc import Callable, Iterable, Mapping
from dataclasses import Field
from types import NoneType, UnionType
from typing import TYPE_CHECKING, Any, Literal, TypeVar, Union, get_args, get_origin

from dr_engine.analyses.catalogue import ANALYSES
from dr_engine.callers import KEYWORDS
from dr_engine.conventions.option_fields import ArrowStream, Frame, accepted_by, any_table
from dr_engine.conventions.spelling import speaking

if TYPE_CHECKING:
    from dr_engine.results.result import Result

Function = TypeVar("Function", bound=Callable[..., Any])
_DATA = """data : path, URL or frame
    A file, a folder, a glob or a database URL; an Ibis table; or a pandas, Polars, Arrow or PySpark frame."""
_RETURNS = """Returns
-------
Result
    Print it for the answer and the warnings. Its `headline` has the numbers to report, and its `table` all of them."""
_WIDTH = 112  # of a docstring's text, so that it fits in a source file


def analyse(analysis: str, data: Any, given: dict[str, Any]) -> "Result":
    with speaking(KEYWORDS):
        options = ANALYSES[analysis].options.read(given)
        from dr_engine import run_analysis

        return run_analysis.analyse(analysis, data, options)


def with_keywords(function: Function) -> Function:
    """Show an analysis's options in its function's signature, and in its docstring ahead of the examples.

    The function itself still takes any keyword, so that a wrong one raises an `OptionError` that suggests the right.
    """
    kind = ANALYSES[function.__name__].options
    parameters = [inspect.Parameter("data", inspect.Parameter.POSITIONAL_OR_KEYWORD, annotation=accepted_by(any_table))]
    described = [_DATA]
    for declared in kind.listed():
        parameters.append(_keyword(declared, required=declared.name in kind.REQUIRED))
        described.append(_described(declared, required=declared.name in kind.REQUIRED))
    returned = function.__annotations__["return"]
    function.__annotations__ = {each.name: each.annotation for each in parameters} | {"return": returned}
    vars(function)["__signature__"] = inspect.Signature(parameters, return_annotation=returned)
    about, heading, examples = inspect.cleandoc(function.__doc__ or "").partition("Examples\n")
    function.__doc__ = "\n".join([about + "Parameters", "-" * 10, *described, "", _RETURNS, "", heading + examples])
    return function


def _keyword(declared: Field[Any], *, required: bool) -> inspect.Parameter:
    accepted = accepted_by(declared.metadata["read"])
    if required:
        return inspect.Parameter(declared.name, inspect.Parameter.KEYWORD_ONLY, annotation=accepted)
    accepted = accepted | None if isinstance(declared.default, tuple | None) else accepted
    return inspect.Parameter(
        declared.name, inspect.Parameter.KEYWORD_ONLY, default=declared.default, annotation=accepted
    )


def _described(declared: Field[Any], *, required: bool) -> str:
    about = KEYWORDS.respelled(declared.metadata["about"])
    if example := declared.metadata["as_dict"]:
        about += f" It may be a dict, such as ``{example}``."
    if required:
        default = "required"
    else:
        default = "optional" if isinstance(declared.default, tuple | None) else f"default {declared.default!r}"
    text = textwrap.indent(textwrap.fill(about, _WIDTH - 4, break_on_hyphens=False), "    ")
    return f"{declared.name} : {in_words(accepted_by(declared.metadata['read']))}, {default}\n{text}"


def alternatives(annotation: Any) -> tuple[Any, ...]:
    return get_args(annotation) if get_origin(annotation) in (Union, UnionType) else (annotation,)


def in_words(annotation: Any) -> str:
    """A type as NumPy's docstrings give one."""
    words = []
    for each in alternatives(annotation):
        origin = get_origin(each)
        if origin is Literal:
            words.append("{" + ", ".join(map(repr, get_args(each))) + "}")
        elif origin in (Iterable, Mapping):
            words.append("list" if origin is Iterable else "dict")
        elif each not in (NoneType, ArrowStream):
            words.append("frame" if each is Frame else "path" if origin else each.__name__)
    return " or ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
