"""What an analysis of a study file's own cohort need not be told."""

from typing import Any

from dr_engine.conventions.credentials import is_url
from dr_engine.conventions.errors import OptionError, listing, suggestion
from dr_engine.conventions.option_fields import CODES, several, text
from dr_engine.sql.registry.definition import BY_OBSERVATION, PEOPLE, UNTREATED, Study
from dr_engine.sql.registry.section import READING_KEYS

THE_VISITS = object()  # until there are some
_SETTLED = ("id", "time", "status", "start", "period_column", "origin", "closing_date", "unit", "repeats")
_OF_VISITS = ("visits", "visits_table", "visits_sheet", "visit_time", "visit_name", "visit_value")
_OF_THE_WHOLE_FILE = ("memory_limit", "temp_dir")


def of_the_cohort(study: Study, analysis: str, given: dict[str, Any], explicit: dict[str, Any]) -> dict[str, Any]:
    """`given` are its options, with the file's defaults; `explicit` are those without them."""
    settled = {*_SETTLED, *_OF_VISITS, *READING_KEYS} - {"na_values"}
    for key in explicit.keys() & settled:
        raise OptionError(f"{key} has no meaning here, since the study file makes the data. Take it out.")
    for key in explicit.keys() & _OF_THE_WHOLE_FILE:
        raise OptionError(f"{key} holds for the cohort and all its analyses. Move it to [defaults].")
    people = study.tables[PEOPLE]
    if given.keys() & {"output_table", "weights_table"} and not (
        is_url(people.data) and not people.options.copy_locally
    ):
        raise OptionError("Output tables need a study whose tables are in PostgreSQL or Spark. Use output.")
    given = {key: value for key, value in given.items() if key not in (*settled, *_OF_THE_WHOLE_FILE)}
    filled: dict[str, Any] = {"id": "id", "time_unit": "days"}
    if study.has_visits:
        filled |= {"visits": THE_VISITS, "visit_time": "day"}
    if study.entry.enter == BY_OBSERVATION:
        filled["start"] = "start"
    if study.treatment and analysis == "ate":
        filled["treatment"] = f"{study.treatment.name}_at_entry"
    if (
        study.treatment
        and analysis == "emulate"
        and given.get("treatment", study.treatment.name) == study.treatment.name
    ):
        filled |= {"treatment": study.treatment.name, "untreated": UNTREATED}
    return filled | given | _exits(study, given)


def _exits(study: Study, given: dict[str, Any]) -> dict[str, Any]:
    """Death is added if it is left out, so that it never passes for censoring in silence."""
    known = [*study.entry.exits, *([f"{study.treatment.name}_changed"] if study.treatment else []), "end"]
    try:
        exits = several(text)(given.get("exits", study.entry.exits))
        censored = CODES(given.get("censored", ()))
    except ValueError as fault:
        raise OptionError(f"exits {fault}.") from None
    for name in (name for name in exits if name not in known):
        raise OptionError(
            f"exits names {name!r}, which is not among the cohort's: {listing(known)}.{suggestion(name, known)} Add "
            "any other to exits in [cohort]."
        )
    if not (exits := [name for name in exits if name != "end"]):
        raise OptionError("It needs exits, with the event of interest first. List them in [cohort].")
    deaths = [name for name in study.entry.exits if study.records[name].ends_follow_up]
    return {
        "exits": [*dict.fromkeys([*exits, *deaths]), "end"],
        "censored": [*(c for c in censored if c != "end"), "end"],
    }
