"""The options of `cohort` and of `run`."""

from dataclasses import dataclass

from dr_engine.conventions.data_options import MACHINE, DataOptions
from dr_engine.conventions.errors import OptionError
from dr_engine.conventions.option_fields import Options, choice, flag, memory_size, option, path, text, whole
from dr_engine.options import OUTPUT


@dataclass(frozen=True, kw_only=True)
class FileOptions(Options):
    """Those that hold for a whole file, and go before its own."""

    min_cell: int | None = option(
        None, whole(2, 10**6), OUTPUT, "N", "Disclosure control: round counts, and withhold what rests on under N."
    )
    show_sql: bool = option(False, flag, OUTPUT, "", "Print every query, with its time, on stderr.")
    memory_limit: str | None = option(None, memory_size, MACHINE, "SIZE", "DuckDB's memory, such as 2GB.")
    threads: int | None = option(None, whole(1, 1024), MACHINE, "N", "Default: every core.")
    temp_dir: str | None = option(None, path, MACHINE, "FOLDER", "Where scratch files go.")

    @property
    def machine(self) -> DataOptions:
        return DataOptions(memory_limit=self.memory_limit, threads=self.threads, temp_dir=self.temp_dir)


@dataclass(frozen=True, kw_only=True)
class RunOptions(FileOptions):
    format: str | None = option(
        None, choice("table", "csv", "json"), OUTPUT, "table|csv|json", "Print all the results as one CSV or JSON."
    )
    report: str | None = option(None, path, OUTPUT, "FILE", "Write one HTML report of all the analyses and variants.")
    tables: str | None = option(
        None, path, OUTPUT, "FOLDER", "Write that report's tables as CSV, and its figures as SVG with their numbers."
    )


@dataclass(frozen=True, kw_only=True)
class CohortOptions(FileOptions):
    output: str | None = option(None, path, OUTPUT, "FOLDER", "Write subjects, visits and attrition there.")
    format: str | None = option(
        None, choice("parquet", "csv"), OUTPUT, "parquet|csv", "Of those files. Default: parquet."
    )
    output_schema: str | None = option(None, text, OUTPUT, "NAME", "Write them to this schema of the database.")
    if_exists: str = option(
        "refuse", choice("refuse", "replace"), OUTPUT, "refuse|replace", "If an earlier cohort is in that schema."
    )

    def check(self) -> None:
        self.only_with("output_schema", "if_exists")
        if self.format == "parquet":
            self.only_with("output", "format")
        if self.min_cell and (self.output or self.output_schema):
            raise OptionError(
                "The cohort's tables have a row for each subject, which --min-cell forbids. Leave out --output and "
                "--output-schema to see the attrition alone."
            )
