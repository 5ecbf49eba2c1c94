"""The one type that every analysis returns."""

import json
import math
import re
from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import replace
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import pandas as pd
from ibis import Table

from dr_engine.conventions.errors import OptionError, listing
from dr_engine.conventions.journal import Journal
from dr_engine.conventions.remarks import SERIOUS, Severity
from dr_engine.conventions.spelling import FLAGS, Spelling, speaking, spelling
from dr_engine.results.findings import LABELS, Findings
from dr_engine.results.names import Names
from dr_engine.results.plain_text import result_text
from dr_engine.results.presentation import Presentation
from dr_engine.results.spreadsheets import as_text
from dr_engine.version import __version__

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

JSON_FORMAT_VERSION = 1


class Result:
    """What every analysis returns. Print it to see the answer, the main tables and the warnings.

    A result cannot be changed, and its tables are handed out as copies. Only the analyses make one.

    Attributes
    ----------
    analysis : str
        The name of the function that made it, such as "estimate".
    serious : tuple of str
        The warnings that the answer may be wrong by more than its interval allows. The library prints nothing, so a
        program should test this before it publishes a number.
    warnings : tuple of str
        Every warning, with the serious ones first.
    notes : tuple of str
        What the run says about how it read or did something. A note asks for nothing.
    sql : str
        Every query that ran, in order, with its time.

    Examples
    --------
    Ten of forty subjects have the event at time 1, so survival at time 2 is three quarters.

    >>> import pandas as pd
    >>> import dr_engine
    >>> cohort = pd.DataFrame({"time": [1] * 10 + [3] * 30, "status": [1] * 10 + [0] * 30})
    >>> result = dr_engine.curve(cohort, at=2)
    >>> result.serious
    ()
    >>> result.headline[["quantity", "time", "estimate"]]
       quantity  time  estimate
    0  survival   2.0      0.75
    """

    analysis: str
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    serious: tuple[str, ...]
    sql: str
    _findings: Findings
    _names: Names
    _table: pd.DataFrame
    _options: dict[str, Any]
    _command: str
    _engine: str
    _weights: Callable[[], Table] | None
    _reads_files: bool
    _spelling: Spelling = FLAGS

    def __init__(
        self,
        analysis: str,
        findings: Findings,
        *,
        names: Names,
        options: dict[str, Any],
        command: str,
        journal: Journal,
        engine: str,
        sql: str,
        weights: Callable[[], Table] | None,
        reads_files: bool,
    ) -> None:
        vars(self).update(
            analysis=analysis,
            warnings=tuple(dict.fromkeys([*journal.serious, *journal.warnings])),
            serious=tuple(journal.serious),
            notes=tuple(journal.notes),
            sql=sql,
            _findings=replace(findings, weights=None, members=None, entrants=None, events={}),
            _names=names,
            _table=findings.rows.frame(),
            _options=options,
            _command=command,
            _engine=engine,
            _weights=weights,
            _reads_files=reads_files,
            _spelling=spelling(),
        )

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A Result is immutable.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError("A Result is immutable.")

    def __getstate__(self) -> dict[str, Any]:
        """A pickle has what the JSON has, and the plots. To fit the weights again it would need the data."""
        return vars(self) if self._reads_files or not self._weights else vars(self) | {"_weights": _left_behind}

    def __copy__(self) -> "Result":
        return self

    def __deepcopy__(self, _: object) -> "Result":
        return self

    @property
    def table(self) -> pd.DataFrame:
        """Every estimate of every method, at full precision.

        The columns are `method`, `quantity`, `group`, `term`, `time`, `estimate`, `std_error`, `lower`, `upper` and
        `p_value`. An analysis with `by` has `subgroup` as well.
        """
        return self._table.copy()

    @property
    def headline(self) -> pd.DataFrame:
        """The numbers to report, with the columns of `table`.

        These are each group's risk or survival, and its contrasts with the reference, by the recommended method and at
        the time that the printed answer gives. For `cox` they are the hazard ratios, except those of a spline. An
        estimate that the answer calls not available is NaN. There are no rows if the data gives no answer at all.
        """
        return presentation_of(self).main_estimates.numbers[list(self._table)].reset_index(drop=True)

    def replicates(self) -> pd.DataFrame:
        """The bootstrap's estimates, with a row for each replicate of each estimate that has a percentile interval.

        The columns are those that name a row of `table`, then `replicate`, which counts from 1, and `estimate`. Rows
        with the same number come from the same resample, so you can form an interval for any function of them. An
        estimate is NaN if its replicate failed, or if the table has no interval for it. Tests, bands and tipping points
        are worked out from other rows' replicates, and crude rates are not bootstrapped, so none of those is here.

        With `by`, there is a last column `subgroup`, and each subgroup is resampled on its own. With `imputation`,
        there is a column of that name. The data sets then share their resamples, and the table's interval comes from
        Rubin's rules, and not from percentiles of these rows.

        Examples
        --------
        >>> import pandas as pd
        >>> import dr_engine
        >>> cohort = pd.DataFrame({"time": [1] * 10 + [3] * 30, "status": [1] * 10 + [0] * 30})
        >>> replicates = dr_engine.curve(cohort, at=2, bootstrap=50).replicates()
        >>> len(replicates.query("quantity == 'survival'"))
        50
        """
        if self._options["min_cell"]:
            raise OptionError("The replicates are not rounded, which `min_cell=` forbids. Run again without it.")
        if not self._findings.replicates:
            raise OptionError("This result has no bootstrap replicates. Run the analysis with `bootstrap=200`.")
        return pd.concat([each.frame() for each in self._findings.replicates], ignore_index=True)

    @property
    def diagnostics(self) -> Mapping[str, pd.DataFrame]:
        """Data frames by name. Every result has `cohort` and `status`, and each analysis adds its own."""
        findings = self._findings
        status = [(each.label, each.role, each.count) for each in findings.exit_types]
        tables = {
            "cohort": pd.DataFrame(findings.flow, columns=["stage", "count"]),
            "status": pd.DataFrame(status, columns=["code", "read_as", "count"]),
        }
        if self._options["min_cell"]:
            tables = {name: table.astype({"count": "Int64"}) for name, table in tables.items()}
        return MappingProxyType(tables | {name: table.copy() for name, table in findings.diagnostics.items()})

    @property
    def options(self) -> Mapping[str, Any]:
        """Every option as it was used, with passwords starred out."""
        return MappingProxyType(deepcopy(self._options))

    @property
    def plots(self) -> tuple[str, ...]:
        """The names that `plot` takes."""
        # `methods` is drawn second, but listed last, since programs may rely on the others' positions.
        return tuple(sorted(self._findings.figures, key=lambda name: name == "methods"))

    def plot(self, name: str | None = None, *, ax: "Axes | None" = None) -> "Figure":
        """Draw the plot called `name`, or else the first, on the axes `ax` or on a new figure. Return the figure."""
        from dr_engine.results import plots

        name = name or next(iter(self.plots), "")
        if name not in self.plots:
            raise OptionError(f"This result has no plot {name!r}. Its plots are: {listing(self.plots) or 'none'}.")
        if ax is None:
            return plots.canvas_of([self._findings.figures[name]])
        plots.draw(self._findings.figures[name], ax)
        return ax.figure.figure

    def weights(self) -> Table:
        """The subject-level weights of `estimate`, `emulate` or `ate`, as a lazy Ibis table.

        A result holds no connection, so this fits the models again. The scratch tables behind the returned
        table last until it, and every expression built on it, is gone.
        """
        if self._options["min_cell"]:
            raise OptionError(
                "The weights have a row for each subject, which `min_cell=` forbids. Run again without it."
            )
        if self._weights is None:
            raise OptionError(
                "This result has no weights; `estimate`, `emulate` and `ate` do, with a weighting method."
            )
        with speaking(self._spelling):
            return self._weights()

    def to_csv(self) -> str:
        """The table at full precision. A label that a spreadsheet would run as a formula gets a leading '."""
        table = self.table
        for name in (*LABELS, *{"subgroup"} & set(table)):
            risky = {text: as_text(text) for text in table[name].unique() if as_text(text) != text}
            table[name] = table[name].replace(risky) if risky else table[name]
        return table.to_csv(index=False, lineterminator="\n")

    def to_json(self) -> str:
        """The whole result, in a versioned format."""
        document = {
            "format_version": JSON_FORMAT_VERSION,
            "package_version": __version__,
            "analysis": self.analysis,
            "engine": self._engine,
            "options": self._options,
            "seed": self._options["seed"],
            "counts": {
                re.sub(r"\W+", "_", stage.lower()): None if math.isnan(count) else int(count)
                for stage, count in self._findings.flow
            },
            "warnings": self.warnings,
            "notes": self.notes,
            "table": _records(self._table),
            "diagnostics": {name: _records(table) for name, table in self.diagnostics.items()},
            "serious": self.serious,
        }
        return json.dumps(document, indent=1, allow_nan=False) + "\n"

    def to_html(self) -> str:
        """The report, as one page that opens offline."""
        from dr_engine.results.report import report_html

        return report_html(presentation_of(self))

    def to_text(self, *, details: bool = False) -> str:
        """The result as `print` shows it. With `details`, it has every estimate, model and diagnostic."""
        return result_text(presentation_of(self), details=details)

    def __repr__(self) -> str:
        return self.to_text(details=self._options["details"])

    def _repr_html_(self) -> str:
        from dr_engine.results.report import notebook_html

        return notebook_html(presentation_of(self))


def _left_behind() -> Table:
    raise OptionError(
        "A pickled result holds no data, connection or password, so it cannot fit its weights. Run the analysis again, "
        "or give it a file as its data."
    )


def with_warning(result: Result, warning: str, severity: Severity) -> Result:
    """For what is learned later, from another analysis. A serious one comes before the result's own."""
    amended, is_serious = object.__new__(Result), severity is SERIOUS
    warnings = (warning, *result.warnings) if is_serious else (*result.warnings, warning)
    vars(amended).update(vars(result), warnings=warnings, serious=(warning,) * is_serious + result.serious)
    return amended


def presentation_of(result: Result) -> Presentation:
    messages = result.serious, result.warnings[len(result.serious) :], result.notes
    origin = result._command, result._engine, result._spelling
    return Presentation(result.analysis, result._findings, result._names, *messages, *origin)


def _records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """JSON has no NaN or infinity, so these become null, like empty cells."""

    def cell(value: Any) -> Any:
        return None if value == "" or (isinstance(value, float) and not math.isfinite(value)) else value

    return [{name: cell(value) for name, value in row.items()} for row in table.to_dict("records")]
