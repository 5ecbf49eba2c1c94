"""A command's flags, generated from its options, and its `--help`."""

import inspect
from collections.abc import Callable, Mapping
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from dr_engine.conventions.errors import OptionError
from dr_engine.conventions.option_fields import GROUPS, Options, flag_name
from dr_engine.studies.commands import example_command

# `--help`: the usual options, the rest by purpose, and an example that runs as typed.

USUAL = "Most runs need only these"
_ORDER = ("Arguments", USUAL, *GROUPS, "Options")


def _example(study: str, folder: str, analysis: str | None = None) -> list[str]:
    return [f"dr-engine simulate {study} --output {folder}", example_command(study, folder, "csv", analysis)]


EXAMPLES = {
    "estimate": _example("trial", "try-estimate"),
    "curve": _example("registry", "try-curve", "curve"),
    "cox": _example("truncated", "try-cox"),
    "ate": _example("registry", "try-ate"),
    "landmark": _example("waitlist", "try-landmark"),
    "emulate": _example("therapy", "try-emulate"),
    "simulate": ["dr-engine simulate harsh --subjects 20000 --output try-simulate"],
    "run": ["dr-engine simulate registry --output try-run", "dr-engine run try-run/analysis.toml"],
    "cohort": [
        "dr-engine simulate claims --output try-cohort",
        "dr-engine cohort try-cohort/analysis.toml --output try-cohort/made",
    ],
}


class GroupedCommand(TyperCommand):
    """Plain text instead of Rich's boxes, which would wrap the example so that it could not be copied."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        panels: dict[str, list[tuple[str, str]]] = {name: [] for name in _ORDER}
        for parameter in self.get_params(ctx):
            default = "Arguments" if parameter.param_type_name == "argument" else "Options"
            if record := parameter.get_help_record(ctx):
                panels[getattr(parameter, "rich_help_panel", None) or default].append(record)
        for name, records in panels.items():
            if records:
                with formatter.section(name):
                    formatter.write_dl(records)

    def format_epilog(self, ctx: Any, formatter: Any) -> None:
        with formatter.section("Example"):
            formatter.write("".join(f"  {line}\n" for line in EXAMPLES[str(self.name)]))


# A command's flags, generated from its options.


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
        about, is_flag = kind.flag_help(each), each.default is False
        group = USUAL if each.name in kind.USUAL else each.metadata["group"]
        flag = typer.Option(flag_name(each.name), help=about, metavar=each.metadata["metavar"], rich_help_panel=group)
        # Values arrive as text for the options to read, so that a mistake gets one message everywhere.
        typed: Any = Annotated[bool, flag] if is_flag else Annotated[list[str] | None, flag]
        parameters.append(inspect.Parameter(each.name, keyword, default=False if is_flag else None, annotation=typed))
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__doc__ = function.__doc__
    return command
