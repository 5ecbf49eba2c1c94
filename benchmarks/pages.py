"""Keeping measured tables in the docs current."""

from collections.abc import Iterable, Sequence
from pathlib import Path


def put_table(page: Path, name: str, table: str) -> None:
    """Replace what stands between the page's markers <!-- name --> and <!-- end -->."""
    before, marker, rest = page.read_text(encoding="utf-8").partition(f"<!-- {name} -->\n")
    if not marker:
        raise SystemExit(f"{page} has no marker for {name}")
    page.write_text(f"{before}{marker}{table}\n{rest[rest.index('<!-- end -->') :]}", encoding="utf-8")


def table_rows(page: Path, name: str) -> list[list[str]]:
    """The cells of that table, below its header."""
    table = page.read_text(encoding="utf-8").partition(f"<!-- {name} -->\n")[2].partition("<!-- end -->")[0]
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines()[2:]]


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
