"""Finding the header among the rows of a table, and the runs below it."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from gprisk.errors import InputError
from gprisk.study.tables import sifting
from gprisk.study.tables.cells import FAILED, is_flag, is_number, is_word, looks_numeric
from gprisk.study.tables.files import check_size
from gprisk.study.tables.sifting import Columns
from gprisk.study.tables.summaries import label_kind
from gprisk.study.tables.table import UNIT, Kind, Row, Skipped, Table, TableOptions, plain_name

ANSYS_PARAMETER = re.compile(r"(P\d+) +- +(.+)")

_SYMBOL = r"[fpnuµμmcdhkMG]?(m|s|g|A|V|F|H|W|N|Pa|Hz|K|J|S|C|T|L|[Oo]hms?|Ω|dBm?|bar|rad|mol|eV|Wh)"
_NAME = r"°[CF]?|deg[CF]?|sec|min|hr?|rpm|in(ch)?|ft|lbf?|kips?|[kp]si|ppm|%|cycles|\w*less|none"
_FACTOR = rf"({_SYMBOL}|{_NAME}|1)(\^?-?\d|[²³])?"
UNITS = re.compile(rf"-|[Uu]nits?|[\[(].*[])]|{_FACTOR}([ */·.-]?{_FACTOR}){{0,3}}")
"""Matches the commoner units. They tell a row of units from names only when nothing else does."""

SEARCHED_ROWS = 300


def lay_out(
    path: Path,
    rows: list[Row],
    wanted: Sequence[str],
    options: TableOptions,
    *,
    place: str = "line",
    is_spaced: bool = False,
) -> Table:
    """Return the table in `rows`, with all rows that are neither its header nor runs as skipped.

    `wanted` helps to find the header, which may stand in a comment. `is_spaced` says that white
    space separates the cells, so that a sentence may pass for names.
    """
    check_size(path, columns=max((row.width for row in rows if not row.unmarked), default=0))
    if all(len(row.cells) == 1 for row in rows if not row.unmarked):
        rows = [x._replace(cells=["nan"]) if x.text.strip() == '""' else x for x in rows]  # pandas
    skipped = [row.skipped("empty") for row in rows if not any(row.cells)]
    rows, comments = sifting.part_comments([row for row in rows if any(row.cells)], is_spaced)
    if voiding := sifting.last_voiding(sorted([*rows, *comments])):
        rows, voided = _after_voiding(rows, voiding)
        skipped += voided
    header, above, body = _header_and_body(path, rows, comments, wanted, is_spaced)
    as_written, body = {row.line: row for row in body}, _masked(body, header, options.words)
    columns = Columns.of(body or [Row(row.line, row.unmarked[0]) for row in comments])
    runs, others = sifting.sift_labels(body)
    if not (header and _has_only_labels(header, runs, wanted)):
        runs, others = sifting.sift(path, body, header, columns, place)
    others = [as_written[each.line].skipped(each.kind) for each in others]
    skipped += others + [row.skipped(_kind_above(row, header, columns)) for row in above]
    for row in comments:
        if header is None or row.line != header.line:
            skipped.append(row.skipped(sifting.comment_kind(row, columns)))
    if header is None:
        width = max((row.width for row in runs or body), default=0)
        names = aliases = [f"column{at + 1}" for at in range(width)]
    else:
        _check_commented_headers(path, header, comments, runs, place)
        names, aliases = _names(header, runs, sorted([*comments, *above, header]))
    for row in runs:
        if len(row.cells) > len(names) and row.width > len(names):
            raise InputError(
                f"{path}, {place} {row.line}: it has {row.width} cells, and the header has "
                f"{len(names)}. Quote any cell that holds the separator, or name every column."
            )
    caveats = sifting.doubtful_labels(path, runs, place)
    runs = [as_written[row.line] for row in runs]
    return Table(
        path, names, runs, options, header is not None, aliases, place, sorted(skipped), caveats
    )


def _has_only_labels(header: Row, body: list[Row], wanted: Sequence[str]) -> bool:
    """Whether a wanted column stands in a table of words, where no number could mark the runs."""
    are_words = all(
        row.width == header.width and row.cells != header.cells and any(map(is_word, row.cells))
        for row in body
    )
    is_wanted = _named(header, set(map(plain_name, wanted))) > 0
    return is_wanted and are_words and not any(map(_numbers, body))


def _masked(body: list[Row], header: Row | None, words: Sequence[str]) -> list[Row]:
    """Return the rows with one neutral word for all the study's labels.

    Then a corner called "max", or a grade called "low", does not make a summary of its run.
    """
    known = {word.casefold() for word in words if not is_number(word)}
    if not known:
        return body
    held = Counter(at for row in body for at, x in enumerate(row.cells) if x.casefold() in known)
    columns = {at for at, count in held.items() if 2 * count > len(body)}

    def masked(row: Row) -> Row:
        pairs = enumerate(row.cells)
        cells = ["label" if at in columns and x.casefold() in known else x for at, x in pairs]
        return row._replace(cells=cells)

    return [row if header and row.cells == header.cells else masked(row) for row in body]


def _after_voiding(rows: list[Row], remark: Row) -> tuple[list[Row], list[Skipped]]:
    """Return the rows without the runs that a remark voids, and those runs."""
    above = [row for row in rows if row.line < remark.line]
    start = _first_run(above)
    void = [row.skipped("voided_run" if _numbers(row) else "text") for row in above[start:]]
    below = [row for row in rows if row.line > remark.line]
    return above[:start] + below, void + ([] if remark.unmarked else [remark.skipped("comment")])


def _header_and_body(
    path: Path, rows: list[Row], comments: list[Row], wanted: Sequence[str], is_spaced: bool
) -> tuple[Row | None, list[Row], list[Row]]:
    """Return the header if there is one, the rows above it, and the rows below it."""
    start = _first_run(rows)
    above, body = rows[:start], rows[start:]
    notes = [note for note in comments if not body or note.line < body[0].line][-SEARCHED_ROWS:]
    readings = [note._replace(cells=cells) for note in notes for cells in _readings(note)]
    widths = sorted(row.width for row in [x for x in body[:100] if _numbers(x)] or body[:100])
    width = widths[len(widths) * 3 // 4] if widths else 0
    keys = {plain_name(name) for name in wanted}
    candidates = sorted([*above, *readings], key=lambda row: row.line)
    header = _header(candidates, width, keys, is_spaced)
    if keys and (header is None or not _named(header, keys)):
        # Figures above the names, or names that are numbers, have passed for the first run.
        best = max(body[:SEARCHED_ROWS], key=lambda row: _named(row, keys), default=None)
        header = best if best and 2 * _named(best, keys) > len(keys) else header
    if header is None:  # figures above the names, such as "Temperature, 27"
        lower = (row for row in body[: min(len(body) // 2, 30)] if row.width >= width > 1)
        header = next((row for row in lower if all(map(is_word, filter(None, row.cells)))), None)
    if header is None and above and (not body or above[-1].width > max(1, width / 2)):
        header = above[-1]
    if header is None and not body:
        raise InputError(f"{path}: it is empty. Give a line of names, then one line for each run.")
    if header is None:
        return None, above, body
    return (
        header,
        [row for row in rows if row.line < header.line],
        [row for row in rows if row.line > header.line],
    )


def _readings(comment: Row) -> list[list[str]]:
    """Return the ways to read a comment as names, the likeliest first. "%Cr" may be a name."""
    mark = comment.cells[0][:1]
    is_a_name = any(cell.startswith(mark) for cell in comment.cells[1:])
    return [comment.cells, *comment.unmarked][:: 1 if is_a_name else -1]


def _numbers(row: Row) -> int:
    return sum(map(looks_numeric, row.cells))


def _first_run(rows: list[Row]) -> int:
    """Return the first row that holds about as many numbers as the rows below it do."""
    counts = [_numbers(row) for row in rows[:SEARCHED_ROWS]]
    usual = sorted(counts)[len(counts) * 3 // 4] if counts else 0
    if not any(counts):  # a table of flags alone
        flags = (all(is_flag(x) or FAILED.fullmatch(x) for x in row.cells) for row in rows)
        return next((at for at, are_flags in enumerate(flags) if are_flags), len(rows))
    usual = usual or max(counts)
    for at, count in enumerate(counts):
        cells = [cell for cell in rows[at].cells if cell]
        counting = not at and len(cells) > 1 and cells == [str(k) for k in range(len(cells))]
        failed = sum(bool(FAILED.fullmatch(cell)) for cell in cells)
        if failed == len(cells) and not any(x.startswith(("-", "–", "—")) for x in cells):
            return at
        words_follow = at + 1 < len(counts) and not counts[at + 1] and rows[at + 1].width >= usual
        is_limit = label_kind(rows[at]) == "limit" and label_kind(rows[-1]) != "limit"
        if (
            count
            and count + failed > usual / 2
            and not (counting or is_limit)
            and not (words_follow and count < usual)
        ):
            return at
    return len(rows)


def _named(row: Row, keys: set[str]) -> int:
    """Return how many of the wanted names a row holds."""
    forms = {plain_name(form) for cell in row.cells for form in (cell, UNIT.sub("", cell))}
    return len(keys & forms)


def _header(rows: list[Row], width: int, keys: set[str], is_spaced: bool) -> Row | None:
    """Return the row that names most of `keys`, or else the lowest row of names that fits."""

    def fits(row: Row) -> bool:
        names = [cell for cell in row.cells if cell]
        return row.width >= width and 2 * len(names) > width - 1

    def may_be_names(row: Row) -> bool:
        is_numeric = 2 * sum(map(is_number, row.cells)) > row.width and bool(row.unmarked)
        is_rule = all(sifting.RULE.fullmatch(cell) for cell in row.cells if cell)
        is_too_wide = bool(width) and row.width > 2 * width
        return fits(row) and not (
            is_too_wide or is_numeric or is_rule or label_kind(row) == "limit"
        )

    candidates = [row for row in rows if _named(row, keys) or may_be_names(row)]
    by_line = {row.line: row for row in sorted(candidates, key=lambda row: -row.width)}

    def is_under_names(row: Row) -> bool:
        upper = by_line.get(row.line - 1)
        return upper is not None and _are_units(row, upper, is_spaced)

    return max(
        candidates,
        key=lambda row: (
            _named(row, keys),
            fits(row),
            not is_under_names(row) and 2 * _units(row) <= len(row.cells),
            not is_under_names(row),
            row.line,
            -row.width,
        ),
        default=None,
    )


def _units(row: Row) -> int:
    return sum(len(cell) < 30 and bool(UNITS.fullmatch(cell)) for cell in row.cells)


def _are_units(row: Row, upper: Row, is_spaced: bool) -> bool:
    """Whether a row of words holds the units, or some other remark, for the names just above it.

    Names differ from each other and leave no column out, whereas units repeat and leave gaps.
    """
    names, cells = upper.cells[: upper.width], [cell for cell in row.cells if cell]
    if plain_name(row.cells[0]) in sifting.UNITS_LABELS:
        return True
    if upper.width < row.width or not all(names[1:]) or len(set(names)) < len(names):
        return False
    if any(map(ANSYS_PARAMETER.fullmatch, names)) or names == row.cells[: row.width]:
        return False
    known = sum(len(cell) > 1 and len(cell) < 30 and bool(UNITS.fullmatch(cell)) for cell in cells)
    if 3 * known >= len(cells) or len(set(cells)) < len(cells):
        return True
    if is_spaced or upper.unmarked or upper.width > row.width:
        return False  # a sentence or a comment may have as many words by chance
    is_title = 2 * sum(bool(re.search(r"\s|^\d", name)) for name in names) > len(names)
    return len(names) > 1 and (len(cells) < sum(map(bool, names)) or not is_title)


def _kind_above(row: Row, header: Row | None, columns: Columns) -> Kind:
    """Return what a row above the header is. One that could be a run is "text", for a warning."""
    if header is not None and row.cells == header.cells:
        return "header"
    if _numbers(row) and (kind := label_kind(row)):
        return kind
    numbers, words = columns.tally(row.cells)
    return "text" if numbers > 1 and not words and len(row.cells) == columns.width else "title"


def _check_commented_headers(
    path: Path, header: Row, comments: list[Row], runs: list[Row], place: str
) -> None:
    """Refuse files that were joined end to end, with their names in comments in other orders."""
    names = [plain_name(cell) for cell in header.cells[: header.width]]
    for row in comments:
        own = [plain_name(cell) for cell in row.unmarked[0]]
        is_among_runs = bool(runs) and runs[0].line < row.line < runs[-1].line
        if is_among_runs and own != names and sorted(own) == sorted(names):
            sifting.refuse_other_header(path, Row(row.line, own), runs[-1], names, place)


def _names(header: Row, runs: list[Row], notes: list[Row]) -> tuple[list[str], list[str]]:
    """Return the columns' names, and a second name for each."""
    names = header.cells[: header.width]
    widths = sorted(row.width for row in runs[:100])
    is_one_short = bool(widths) and len(names) == widths[len(widths) * 3 // 4] - 1
    if is_one_short and names and names[0] and _has_row_labels(runs):
        names = ["", *names]
    # Ansys heads its columns P1, P2…, and says in a comment, or there, what they are.
    last = runs[0].line if runs else notes[-1].line
    rows = (row for row in notes if row.line <= last)
    cells = (cell for row in rows for cell in (row.unmarked[0] if row.unmarked else row.cells))
    meanings = {m[1]: m[2] for cell in cells if (m := ANSYS_PARAMETER.fullmatch(cell))}
    aliases = [m[1] if (m := ANSYS_PARAMETER.fullmatch(name)) else name for name in names]
    shown = [str(meanings.get(alias, alias)) for alias in aliases]
    shown = [alias if shown.count(x) > 1 else x for x, alias in zip(shown, aliases, strict=True)]
    return shown, aliases


def _has_row_labels(rows: list[Row]) -> bool:
    """Whether the first column labels the rows, as R writes it, with no name of its own."""
    first = [row.cells[0] for row in rows]
    if all(cell.isdecimal() and cell.isascii() and len(cell) < 10 for cell in first):
        counts = list(map(int, first))
        return counts == sorted(set(counts)) and counts[-1] <= 2 * len(counts)
    return not any(map(looks_numeric, first))
