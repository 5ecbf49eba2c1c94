"""The HTML report, and the notebook view. Both hold aggregates only, never a subject's rows."""

import re
from base64 import b64encode
from functools import cache
from importlib.resources import files
from typing import Any

from jinja2 import Environment, FunctionLoader, StrictUndefined, Template

from dr_engine.conventions.errors import printable, without_subjects
from dr_engine.results.figures import Surface
from dr_engine.results.plots import render
from dr_engine.results.presentation import Presentation
from dr_engine.version import __version__


@cache
def template(name: str) -> Template:
    """By its path in the package."""
    environment = Environment(
        loader=FunctionLoader(lambda path: files("dr_engine").joinpath(path).read_text(encoding="utf-8")),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["printable"] = printable
    return environment.get_template(name)


def methods_text(result: Presentation) -> str:
    findings = result.findings
    # A paper has no use for the advice on flags.
    intervals = re.sub(r"; [^;]* needs? --bootstrap", "", f"Intervals were {dict(findings.facts)['Intervals']}") + "."
    return " ".join([*findings.methods, intervals, f"Computation used dr-engine {__version__} on {result.engine}."])


def notebook_html(result: Presentation) -> str:
    return template("results/report.html").render(_content(result), whole=False, details=result.names.options.details)


def report_html(result: Presentation) -> str:
    findings = result.findings
    # As images, plots can neither run a script nor restyle the page.
    plots = {name: (each.title, b64encode(render([each], "svg")).decode()) for name, each in findings.figures.items()}
    main = [plots.pop(name) for name in filter(None, [findings.main_figure])]
    of_methods = [plots.pop("methods")] if "methods" in plots else []
    supposed = [plots.pop(name) for name, each in findings.figures.items() if isinstance(each, Surface)]
    return template("results/report.html").render(
        _content(result),
        whole=True,
        details=True,
        main_plots=main,
        sensitivity_plots=supposed,
        method_plots=of_methods,
        other_plots=plots.values(),
        methods=methods_text(result),
        citations=sorted(set(findings.citations)),
        command=result.command,
        version=__version__,
    )


def _content(result: Presentation) -> dict[str, Any]:
    return {
        "result": result,
        # A report travels further than its data may, so it names no example subject.
        "serious": list(map(without_subjects, result.serious)),
        "warnings": [*map(without_subjects, result.advice), *filter(None, [result.findings.caveat])],
        "notes": list(map(without_subjects, result.notes)),
    }
