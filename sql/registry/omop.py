"""The OMOP common data model: its tables as a study's, and where they are."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from dr_engine.conventions.credentials import is_url
from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.errors import OptionError
from dr_engine.sql.execution.table_names import name_parts, quote
from dr_engine.sql.registry.definition import OBSERVED, PEOPLE, RecordDefinition, TableDefinition
from dr_engine.sql.sources.source import folded

DEATHS, ANCESTORS = INTERNAL = ("omop deaths", "omop ancestors")
FEMALE = 8532  # the concept


def _coded(kind: str, date: str, **others: str) -> dict[str, Any]:
    return {"date": date, "code": (f"{kind}_source_value",), "concept": f"{kind}_concept_id", **others}


_TABLES: dict[str, tuple[str, dict[str, Any]]] = {
    PEOPLE: ("person", {}),
    OBSERVED: ("observation_period", {"date": "observation_period_start_date", "until": "observation_period_end_date"}),
    "drugs": ("drug_exposure", _coded("drug", "drug_exposure_start_date", days="days_supply")),
    "conditions": ("condition_occurrence", _coded("condition", "condition_start_date")),
    "procedures": ("procedure_occurrence", _coded("procedure", "procedure_date")),
    "measurements": ("measurement", _coded("measurement", "measurement_date", value="value_as_number")),
    DEATHS: ("death", {"date": "death_date"}),
    ANCESTORS: ("concept_ancestor", {"id": "ancestor_concept_id"}),
}


def tables_in(data: str, schema: str | None, options: DataOptions) -> dict[str, TableDefinition]:
    """Until each is opened, its `table` option holds the schema."""
    if schema and not is_url(data) and Path(data).is_dir():
        raise OptionError("[tables] schema has no meaning where omop is a folder.")
    options = replace(options, table=schema)
    return {
        name: TableDefinition(name=name, data=data, options=options, omop=omop, **{"id": "person_id"} | columns)
        for name, (omop, columns) in _TABLES.items()
    }


def redirected(record: RecordDefinition) -> RecordDefinition:
    """The people's `died` is in a table of its own."""
    is_death = record.table == PEOPLE and folded(record.date or "") == "died"
    return replace(record, table=DEATHS, date="death_date") if is_death else record


def places_of(table: TableDefinition) -> list[tuple[str, DataOptions]]:
    """Where it may be, in any letter case."""
    assert table.omop
    if not is_url(table.data) and Path(table.data).is_dir():
        files = [each for each in Path(table.data).iterdir() if each.name.partition(".")[0].casefold() == table.omop]
        return [(str(each), table.options) for each in sorted(files)]
    schema = name_parts(table.options.table) if table.options.table else []
    names = [[*schema, spelled(table.omop)] for spelled in (str.lower, str.upper, str.title)]
    return [(table.data, replace(table.options, table=quote(name) if schema else name[0])) for name in names]
