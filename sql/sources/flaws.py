"""What a source knows to be wrong with a column. It is said only of those in use."""

from dataclasses import replace

from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.errors import DataError, listing
from dr_engine.conventions.journal import Journal
from dr_engine.conventions.remarks import SERIOUS
from dr_engine.sql.sources.declared import UNCALCULATED, Declared
from dr_engine.sql.sources.missing_codes import MissingCodes
from dr_engine.sql.sources.wanted import Wanted

_NEVER_BLANK = ("--time", "--status", "--origin", "--start", "--period-column")


def report_flaws(journal: Journal, wanted: Wanted, declared: Declared, options: DataOptions) -> None:
    column = f"Column {wanted.name!r}"
    if declared.lacking:
        trouble = f"{column} is not in {listing(declared.lacking, 3)}"
        remedy = "If it has another name there, rename it; if it has no values there, add it as an empty column."
        if wanted.blank_means_no_exit:
            raise DataError(f"{trouble}, so nobody there would seem to leave that way. {remedy}")
        if wanted.purpose in _NEVER_BLANK and not options.drops_missing:
            raise DataError(
                f"{trouble}. If it has another name there, rename it; or else choose the files with a glob."
            )
        journal.warn(f"{trouble}, and is read as missing in those rows. {remedy}")
    if declared.added_later and wanted.blank_means_no_exit:
        journal.warn(
            f"{column} was added to the table after some rows were written, so none of those leaves that way. If they "
            "have the date under another name, list that in --exits too.",
            SERIOUS,
        )
    if declared.kinds:
        trouble = f"{column} holds {' but '.join(declared.kinds[:2])}"
        if wanted.blank_means_no_exit:
            raise DataError(f"{trouble}. Write it with one type.")
        journal.warn(f"{trouble}. They are merged, which can change values, as 1 into '1.0'. Write it with one type.")
    if declared.half_converted:
        journal.warn(
            f"{column} has both date cells and dates as text, and no date cell has a day past 12. A spreadsheet does "
            "that when it expects the other order, and it swaps the day and the month of those that it converts. "
            "Import the original again with this column as text, or give the original file.",
            SERIOUS,
        )


def with_error_cells(journal: Journal, wanted: Wanted, missing: MissingCodes, declared: Declared) -> MissingCodes:
    """A spreadsheet's errors are missing values, except where a missing value would mean that nothing happened."""
    if not (unlisted := [text for text in declared.errors if text not in missing.texts]):
        return missing
    if UNCALCULATED in unlisted:
        raise DataError(
            f"Column {wanted.name!r} has formulas that were saved without being calculated. Open the workbook in a "
            f"spreadsheet, recalculate it, and save it. To read them as missing, list {UNCALCULATED} in --na-values."
        )
    trouble = f"Column {wanted.name!r} has cells with the error {listing(unlisted)}"
    if wanted.blank_means_no_exit:
        raise DataError(f"{trouble}. Correct them or, if they mean that there is no date, list them in --na-values.")
    journal.warn(f"{trouble}, which are read as missing.")
    return replace(missing, texts=[*missing.texts, *unlisted])
