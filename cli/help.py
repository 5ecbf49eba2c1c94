"""`--help`: the usual options, the rest by purpose, and an example that runs as typed."""

from typing import Any

from typer.core import TyperCommand

from dr_engine.conventions.option_fields import GROUPS
from dr_engine.studies.commands import example_command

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
