"""Whether the dead stop being followed. If they do not, they pass for alive, and every risk is wrong."""

import re

from dr_engine.conventions.journal import Journal
from dr_engine.conventions.remarks import SERIOUS
from dr_engine.sql.registry.definition import RecordDefinition, Study
from dr_engine.sql.sources.source import folded

_OF_DEATH = re.compile(r"death|died|deceased|(?<![a-z])(dead|dod|mortality)(?![a-z])")


def warn_of_unended_lives(journal: Journal, study: Study) -> None:
    """A record is taken for a death by its name, its table's, or that of its date."""
    exits = [study.records[name] for name in study.entry.exits]
    deaths = [each for each in study.records.values() if each.says_it_ends or _is_a_death(each)]
    exit_type = [each for each in deaths if each in exits and each.ends_follow_up and not _is_narrowed(each)]
    if exit_type or not deaths or any(each.says_it_ends is not None for each in deaths):
        return
    record = min(deaths, key=lambda each: (_is_narrowed(each), each not in exits))
    ends = "" if record.of_people else ", and give it ends_follow_up = true"
    if _is_narrowed(record):
        problem = "has only some of the deaths, so those who die of other causes pass for alive"
        remedy = f"Add a record of every death to the exits{ends}."
    elif record in exits:
        problem = "looks like death, but does not end follow-up, so the dead can enter, and pass for alive"
        remedy = "Give it ends_follow_up = true."
    else:
        problem = "looks like death, but is not an exit, so the dead can enter, and pass for alive"
        remedy = f"Add it to the exits{ends}."
    journal.warn(
        f"[records] {record.name} {problem}. {remedy} If that is meant, give it ends_follow_up = false.", SERIOUS
    )


def _is_a_death(record: RecordDefinition) -> bool:
    return bool(_OF_DEATH.search(folded(f"{record.name} {record.table} {record.date}")))


def _is_narrowed(record: RecordDefinition) -> bool:
    return record.has_codes or bool(record.concepts or record.where)
