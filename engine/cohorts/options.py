"""The options of `cohort` and of `run`."""

from dataclasses import dataclass

from dr_engine.conventions.data_options import DataOptions, memory_limit_option, temp_dir_option, threads_option
from dr_engine.conventions.errors import OptionError
from dr_engine.conventions.option_fields import OUTPUT, Options, choice, option, path, text
from dr_engine.options import min_cell_option, show_sql_option


@dataclass(frozen=True, kw_only=True)
class FileOptions(Options):
    """Those that hold for a whole file, and go before its own."""

    min_cell: int | None = min_cell_option()
    show_sql: bool = show_sql_option()
    memory_limit: str | None = memory_limit_option()
    threads: int | None = threads_option()
    temp_dir: str | None = temp_dir_option()

    @property
    def machine(self) -> DataOptions:
        return DataOptions(memory_limit=self.memory_limit, threads=self.threads, temp_dir=self.temp_dir)


@dataclass(frozen=True, kw_only=True)
class RunOptions(FileOptions):
    format: str | None = option(
        None,
        choice("table", "csv", "json"),
        OUTPUT,
        "table|csv|json",
        "Print the results as tables to read, or all together as one CSV or JSON.",
    )
    report: str | None = option(
        None, path, OUTPUT, "FILE", "Write one report of all the analyses and variants to this HTML file."
    )
    tables: str | None = option(
        None,
        path,
        OUTPUT,
        "FOLDER",
        "Write the report's tables to this folder as CSV, and its figures as SVG with their numbers.",
    )


@dataclass(frozen=True, kw_only=True)
class CohortOptions(FileOptions):
    output: str | None = option(
        None, path, OUTPUT, "FOLDER", "Write the subjects, the visits and the attrition to this folder."
    )
    format: str | None = option(
        None,
        choice("parquet", "csv"),
        OUTPUT,
        "parquet|csv",
        "The format of the files in --output. The default is parquet.",
    )
    output_schema: str | None = option(
        None, text, OUTPUT, "NAME", "Write the cohort's tables to this schema of the database."
    )
    if_exists: str = option(
        "refuse",
        choice("refuse", "replace"),
        OUTPUT,
        "refuse|replace",
        "What to do if that schema holds an earlier cohort.",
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
