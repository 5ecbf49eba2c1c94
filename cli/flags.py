"""A command's flags, generated from its options."""

import inspect
from collections.abc import Callable, Mapping
from typing import Annotated, Any

import typer

from dr_engine.cli.help import USUAL
from dr_engine.conventions.errors import OptionError
from dr_engine.conventions.option_fields import Options, default_sentence, flag_name


def with_flags(function: Callable[..., None], kind: type[Options], others: Mapping[str, Any]) -> Callable[..., None]:
    """`function` takes the `others`, which have Typer's annotations, and then the `options`."""
    listed = {each.name: each for each in kind.listed()}
    declared = [listed[name] for name in dict.fromkeys([*kind.USUAL, *listed])]

    def command(**given: Any) -> None:
        arguments = {name: given.pop(name) for name in others}
        for each in declared:
            values = given[each.name]
            if isinstance(values, list) and not each.metadata["repeat"]:
                if len(set(values)) > 1:
                    raise OptionError(f"{flag_name(each.name)} is given twice. Give it once; lists take commas.")
                given[each.name] = values[0] if values else None
        function(**arguments, options=kind.read(given))

    keyword, parameters = inspect.Parameter.KEYWORD_ONLY, []
    for name, annotation in others.items():
        default = False if annotation.__origin__ is bool else inspect.Parameter.empty
        parameters.append(inspect.Parameter(name, keyword, default=default, annotation=annotation))
    for each in declared:
        about, is_flag = each.metadata["about"] + default_sentence(each), each.default is False
        about += " It is required." * (each.name in kind.REQUIRED) + " It can be repeated." * each.metadata["repeat"]
        group = USUAL if each.name in kind.USUAL else each.metadata["group"]
        flag = typer.Option(flag_name(each.name), help=about, metavar=each.metadata["metavar"], rich_help_panel=group)
        # Values arrive as text for the options to read, so that a mistake gets one message everywhere.
        typed: Any = Annotated[bool, flag] if is_flag else Annotated[list[str] | None, flag]
        parameters.append(inspect.Parameter(each.name, keyword, default=False if is_flag else None, annotation=typed))
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__doc__ = function.__doc__
    return command
