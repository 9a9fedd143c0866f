"""The account of the lines that a study's tables hold and that were not used."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from gprisk.caveats import Caveat, warn
from gprisk.study.tables import Table
from gprisk.study.tables.cells import suffix_of, suffix_powers
from gprisk.study.tables.table import Kind, Skipped

NOUNS: dict[Kind, tuple[str, str]] = {
    "commented_run": ("commented-out run", "commented-out runs"),
    "voided_run": ("voided run", "voided runs"),
    "unpaired_run": ("run set aside in the other file", "runs set aside in the other file"),
    "stale_run": ("copy of a run that was set aside", "copies of runs that were set aside"),
    "incomplete_run": ("line of an unfinished run", "lines of an unfinished run"),
    "summary": ("summary row", "summary rows"),
    "limit": ("row of limits", "rows of limits"),
    "text": ("stray line", "stray lines"),
    "title": ("title line", "title lines"),
    "units": ("row of units", "rows of units"),
    "header": ("repeated header", "repeated headers"),
    "comment": ("comment", "comments"),
    "footer": ("footer line", "footer lines"),
    "empty": ("empty row", "empty rows"),
    "log": ("line of the log", "lines of the log"),
}
LIKE_RUNS: tuple[Kind, ...] = (
    "commented_run",
    "voided_run",
    "unpaired_run",
    "stale_run",
    "incomplete_run",
    "summary",
    "limit",
    "text",
)
"""The kinds of line that could be taken for runs, so that leaving them out is worth a warning."""

MOST_RANGES = 8


class Ledger:
    """Keeps the skipped lines and the warnings of each table that was read for a study."""

    def __init__(self) -> None:
        self.tables: dict[Path, Table] = {}
        self.notes: list[Caveat] = []
        self._rows: dict[Path, tuple[Sequence[int], list[str]]] = {}  # their lines and texts

    def add(self, table: Table, columns: Sequence[int]) -> None:
        """Enter a table whose `columns` are used.

        Its warnings are issued at once, since they may explain an error that follows. Its rows are
        not kept, as their cells take far more memory than the runs do.
        """
        earlier = self.tables.get(table.path, table).caveats  # a file may be read for two ends
        caveats = [*earlier, *table.caveats, *_capital_m(table, columns)]
        self._rows[table.path] = table.lines(), [row.excerpt for row in table.rows]
        self._enter(replace(table, rows=[]), caveats, LIKE_RUNS)

    def set_aside(self, path: Path, places: Collection[int]) -> None:
        """Enter the rows at these places of a table as copies of an earlier simulator's runs."""
        table, (lines, texts) = self.tables[path], self._rows[path]
        stale = [Skipped(lines[at], "stale_run", texts[at]) for at in places]
        skipped = sorted({*table.skipped, *stale})
        self._enter(replace(table, skipped=skipped), list(table.caveats), ["stale_run"])

    def note(self, caveat: Caveat) -> None:
        """Issue and keep a warning about the runs that is not about one table."""
        self.notes += warn([caveat])

    def caveats(self) -> list[Caveat]:
        return [*(x for table in self.tables.values() for x in table.caveats), *self.notes]

    def sentences(self) -> list[str]:
        """Return a line for each kind of line that was skipped in each table."""
        return [
            f"Not used in {table.path.name}: {part}."
            for table in self.tables.values()
            for part in _described(table, NOUNS)
        ]

    def records(self) -> list[dict[str, Any]]:
        """Return the JSON of each skipped line."""
        return [
            {"file": str(table.path), **line._asdict()}
            for table in self.tables.values()
            for line in table.skipped
        ]

    def _enter(self, table: Table, caveats: list[Caveat], kinds: Collection[Kind]) -> None:
        """Keep a table with its warnings, and with one for its skipped lines of these kinds."""
        if parts := list(_described(table, kinds)):
            text = f"{table.path.name}: not used as runs: {'; '.join(parts)}."
            caveats.append(Caveat("skipped_rows", text))
        self.tables[table.path] = replace(table, caveats=warn(caveats))


def _capital_m(table: Table, columns: Sequence[int]) -> list[Caveat]:
    """Warn if a capital M in these columns is read as milli, since Cadence means mega by it."""
    for row in table.rows if table.options.suffixes == "spice" else ():
        for cell in (row.cells[at] for at in columns if at < len(row.cells)):
            if "M" in cell and (x := suffix_of(cell)) and suffix_powers(x).get("cadence") == 6:
                text = (
                    f'{table.path.name}, {table.place} {row.line}: the M in "{cell}" is read as '
                    "milli, as SPICE reads it. If it means mega, as in Cadence's files, set "
                    "cadence_suffixes = true in place of spice_suffixes."
                )
                return [Caveat("suffix_read_as_milli", text)]
    return []


def _described(table: Table, kinds: Collection[Kind]) -> Iterator[str]:
    """Yield the count and the places of the skipped lines of each of these kinds."""
    lines = defaultdict(list)
    for each in table.skipped:
        lines[each.kind].append(each.line)
    for kind in (kind for kind in kinds if kind in lines):
        count, are_many = len(lines[kind]), len(lines[kind]) > 1
        place = table.place + "s" * are_many
        yield f"{count:,} {NOUNS[kind][are_many]} ({place} {_ranges(lines[kind])})"


def _ranges(lines: Sequence[int]) -> str:
    """Write sorted numbers as "1, 4-7". Of many ranges, the first few are written."""
    held = set(lines)
    starts, ends = ([x for x in lines if x + step not in held] for step in (-1, 1))
    ranges = [f"{a}" if a == b else f"{a}-{b}" for a, b in zip(starts, ends, strict=True)]
    return ", ".join(ranges[:MOST_RANGES]) + " and others" * (len(ranges) > MOST_RANGES)
