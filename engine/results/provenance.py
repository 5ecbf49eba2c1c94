"""The record of how a result was asked for, without any secret."""

import os
from dataclasses import fields
from typing import Any

from dr_engine.conventions import shell
from dr_engine.conventions.credentials import is_url, redacted
from dr_engine.conventions.option_fields import flag_name, label
from dr_engine.options import AnalysisOptions


def _described(data: Any) -> str | None:
    if isinstance(data, str | os.PathLike):
        return redacted(str(data)) if is_url(data) else os.fspath(data)
    return None if data is None else f"<{type(data).__module__.partition('.')[0]} {type(data).__name__}>"


def recorded_options(data: Any, options: AnalysisOptions) -> dict[str, Any]:
    values = {each.name: getattr(options, each.name) for each in fields(options)}
    values = {name: list(value) if isinstance(value, tuple) else value for name, value in values.items()}
    return {"data": _described(data), **values, **{name: _described(each) for name, each in options.tables.items()}}


def command_line(analysis: str, data: Any, options: AnalysisOptions) -> str:
    """The command that gives this result again. An object in memory appears as a placeholder."""
    recorded = recorded_options(data, options)
    words = ["dr-engine", analysis, recorded["data"]]
    for each in fields(options):
        value = recorded[each.name]
        if not options.is_set(each.name) or value == []:
            continue
        items = value if isinstance(value, list) else [value]
        if value is True:
            words.append(flag_name(each.name))
        elif each.metadata["repeat"]:
            words += [word for item in items for word in (flag_name(each.name), item)]
        else:
            words += [flag_name(each.name), ",".join(map(label, items))]
    return shell.joined(words)
