"""What the negative controls say of the main answer."""

from collections.abc import Iterator, Mapping

from dr_engine.conventions.errors import DrEngineError, listing
from dr_engine.conventions.remarks import ADVICE, SERIOUS, Remark
from dr_engine.results.effects import MEASURES, Effect, effects_of
from dr_engine.results.result import Result, presentation_of


def remarks_on(controls: Mapping[str, Result | DrEngineError]) -> Iterator[Remark]:
    """Each is judged by the contrast that its own answer gives."""
    effects = {name: effects_of(presentation_of(c)) if isinstance(c, Result) else [] for name, c in controls.items()}
    judged = sum(each.excludes_no_effect is not None for of_control in effects.values() for each in of_control)
    for name, control in controls.items():
        if isinstance(control, DrEngineError):
            yield Remark(ADVICE, f"The negative control {name!r} failed, so it checks nothing. Its error says why.")
        elif showing := [each for each in effects[name] if each.excludes_no_effect]:
            chance = f"each of the {judged} intervals" if judged > 1 else "the interval"
            yield Remark(
                SERIOUS,
                f"The negative control {name!r} should show no effect, but has {listing(map(_in_words, showing), 3)}. "
                "What biases it may bias this answer too: look for a confounder, or a difference in how the groups "
                f"are observed. By chance alone, {chance} would miss in {100 * (1 - control.options['level']):.3g}% of "
                "studies.",
            )
        elif all(each.excludes_no_effect is None for each in effects[name]):
            yield Remark(
                ADVICE,
                f"The negative control {name!r} has no contrast with an interval, so it checks nothing. It needs two "
                "groups, and events in both.",
            )


def _in_words(effect: Effect) -> str:
    key, figures = next(iter(effect.measures.items()))
    name, _, unit = MEASURES[key].name.lower().partition(", ")
    where = f" in {effect.subgroup}" if effect.subgroup else ""
    return f"a {name} of {figures.text.replace(' (', f' {unit} (' if unit else ' (')} for {effect.what}{where}"
