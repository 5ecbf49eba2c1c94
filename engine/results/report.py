"""The HTML report, and the notebook view. Both hold aggregates only, never a subject's rows."""

from base64 import b64encode
from functools import cache
from importlib.resources import files
from typing import Any

from jinja2 import Environment, StrictUndefined, Template

from dr_engine.conventions.errors import printable, without_subjects
from dr_engine.results.plots import render
from dr_engine.results.presentation import Presentation
from dr_engine.version import __version__


@cache
def _template() -> Template:
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    environment.filters["printable"] = printable
    return environment.from_string(files(__package__).joinpath("report.html").read_text(encoding="utf-8"))


def notebook_html(result: Presentation) -> str:
    return _template().render(_content(result), whole=False)


def report_html(result: Presentation) -> str:
    findings = result.findings
    # As images, plots can neither run a script nor restyle the page.
    plots = [(figure.title, b64encode(render([figure], "svg")).decode()) for figure in findings.figures.values()]
    methods = [
        *findings.methods,
        f"Intervals were {dict(findings.facts)['Intervals']}.",
        f"Computation used dr-engine {__version__} on {result.engine}.",
    ]
    return _template().render(
        _content(result),
        whole=True,
        plots=plots,
        methods=" ".join(methods),
        citations=sorted(set(findings.citations)),
        command=result.command,
        diagnostics=result.diagnostics,
        version=__version__,
    )


def _content(result: Presentation) -> dict[str, Any]:
    return {
        "analysis": result.analysis,
        "question": result.findings.question,
        "protocol": result.findings.protocol,
        "cohort": result.cohort,
        "facts": result.findings.facts,
        "sections": result.estimates,
        # A report travels further than its data may, so it names no example subject.
        "warnings": list(map(without_subjects, result.warnings)),
        "notes": list(map(without_subjects, result.notes)),
    }
