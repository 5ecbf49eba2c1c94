"""--among, --overlap and --trim: which population the options ask for, and how it is put in words."""

from collections.abc import Sequence

from dr_engine.conventions.errors import DataError
from dr_engine.conventions.spelling import setting
from dr_engine.conventions.wording import placeholder
from dr_engine.models.propensity import Population
from dr_engine.options import PopulationOptions
from dr_engine.results import citations
from dr_engine.results.findings import Findings
from dr_engine.results.reporter import reference_position

_ADVISED_TRIM = 0.05  # well over what the checks allow, since the second fit moves the propensities


def population_of(
    options: PopulationOptions, names: Sequence[str], codes: Sequence[str], compared: Sequence[int]
) -> Population | None:
    """`names` and `codes` are those of the treatment's levels. None stands for everyone."""
    if options.among is not None:
        return Population([reference_position(options.among, names, codes, "--among")])
    return Population(compared) if options.overlap else None


def add_population(
    findings: Findings, options: PopulationOptions, population: Population | None, column: str, names: Sequence[str]
) -> None:
    """`column` is the treatment, and `names` are its levels."""
    whom, meanings = [], []
    if population and population.is_overlap:
        whom.append("in the overlap population")
        meanings.append("each counts by how likely they were to have had any of the levels")
        findings.methods.append(
            "Estimates were standardised to the overlap population (Li, Morgan and Zaslavsky 2018), with weights of "
            "one over the sum of the inverse propensities."
        )
        findings.citations.append(citations.LI_MORGAN_ZASLAVSKY)
    elif population:
        level = names[population.levels[0]]
        whom.append(f"among those whose {placeholder('column', column)} was {placeholder('treatment', level)}")
        meanings.append("those with another level are weighted to resemble them")
        findings.methods.append(f"Estimates were standardised to those whose {column} was {level} at time zero.")
    if options.trim:
        whom.append(f"after trimming at a propensity of {options.trim:g}")
        meanings.append("those less likely than that to have had some level are left out")
        findings.methods.append(
            f"Those with a propensity below {options.trim:g} for any level were left out (Crump et al. 2009), and the "
            "models were fitted again. The intervals take those who were left as given."
        )
        findings.citations.append(citations.CRUMP)
    if whom:
        findings.population = " " + " ".join(whom)
        findings.question = f"{findings.question.removesuffix('?')},{findings.population}?"
        findings.facts.append(("Population", f"{' '.join(whom)}: {'; '.join(meanings)}"))


def too_much_trimmed(limit: float, what: str) -> DataError:
    return DataError(
        f"--trim {limit:g} leaves {what}. Use a lower limit; if a level is rare, use --among or --overlap instead."
    )


def better_overlap(options: PopulationOptions, level: str | None = None) -> str:
    """The populations that would mend small propensities, as "--overlap or ...". A `level` can be one of them."""
    choices = ["--overlap", *([] if level is None else [setting(among=level)])]
    if (options.trim or 0) < _ADVISED_TRIM:
        choices.append(f"--trim {_ADVISED_TRIM:g}")
    return " or ".join(filter(None, [", ".join(choices[:-1]), choices[-1]]))
