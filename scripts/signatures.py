"""The stub that gives editors and type checkers the analyses' keywords. They do not run the code that makes them."""

import inspect
import subprocess
import sys
import textwrap
from pathlib import Path
from types import NoneType
from typing import Any, Literal, get_args, get_origin

import dr_engine
from dr_engine.analyses.catalogue import ANALYSES
from dr_engine.api.keywords import alternatives

FILE = Path(__file__).parent.parent / "engine" / "api" / "analyses.pyi"
_HEAD = """\
# Written by `make generate`, from the declared options and the docstrings in analyses.py. Change those, not this.
from collections.abc import Iterable, Mapping
from datetime import date
from os import PathLike
from typing import Any, Literal

from dr_engine.conventions.option_fields import ArrowStream, Frame
from dr_engine.results.result import Result
"""


def _source(annotation: Any) -> str:
    if len(parts := alternatives(annotation)) > 1:
        return " | ".join(map(_source, parts))
    if (origin := get_origin(annotation)) is None:
        return "None" if annotation is NoneType else str(annotation.__name__)
    arguments = map(repr if origin is Literal else _source, get_args(annotation))
    return f"{origin.__name__}[{', '.join(arguments)}]"


def _function(name: str) -> str:
    function, parameters = getattr(dr_engine, name), []
    for each in inspect.signature(function).parameters.values():
        default = "" if each.default is each.empty else f" = {each.default!r}"
        parameters.append(f"{each.name}: {_source(each.annotation)}{default}")
    docstring = textwrap.indent(f'"""{function.__doc__}\n"""', "    ")
    return f"def {name}({parameters[0]}, *, {', '.join(parameters[1:])}) -> Result:\n{docstring}\n"


def text() -> str:
    source = "\n".join([_HEAD, *map(_function, ANALYSES)])
    command = [sys.executable, "-m", "ruff", "format", "--stdin-filename", str(FILE)]
    return subprocess.run(command, input=source, capture_output=True, encoding="utf-8", check=True).stdout
