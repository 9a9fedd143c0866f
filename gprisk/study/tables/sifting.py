"""Telling the runs from the other rows of a table: comments, units, prose and voided runs."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import filterfalse
from pathlib import Path
from typing import NamedTuple

from gprisk.caveats import Caveat
from gprisk.errors import InputError
from gprisk.study.tables.cells import FAILED, PLAIN, is_flag, is_number, is_word, significant_digits
from gprisk.study.tables.summaries import PERCENTILE, TYPICAL, find_summaries, label_kind, shape_of
from gprisk.study.tables.table import Kind, Row, Skipped, plain_name
from gprisk.study.tables.text import without_mark

_RUNS = r"(runs|rows|results|points|lines|samples)"
_VOID = r"(are|were|have been) (now |all )?(invalid(ated)?|void(ed)?|obsolete|superseded|stale)"
VOIDING = re.compile(
    rf"(?<!not )invalidated (all |the )*(design point|previous|earlier|preceding) {_RUNS}"
    rf"|^\W*(all |the )*({_RUNS} above( this line)?|(above|previous|earlier|preceding) {_RUNS})"
    rf" {_VOID}",
    re.IGNORECASE,
)
"""Matches a remark which says that all runs above it are void, such as Ansys Workbench's."""

CLOSING = re.compile(
    r"(the )?end\b( of |$)|eof$|\(?\d+ (rows|runs|records|lines|samples|points|cases|steps)\b"
    r"|(total |cpu |wall )?(elapsed|run ?time|cpu time|wall time)|(generated|exported|created) ",
    re.IGNORECASE,
)
"""Matches the start of a line with which a program closes its table."""

RULE = re.compile(r"[-=_+:]{3,}|:?-{2,}:?")
FILLED = re.compile(r"[#*]{3,}")
"""Matches the cell of a number that was too wide for it."""

UNITS_LABELS = ("unit", "units")
PROBED_COLUMNS = 12


class Columns(NamedTuple):
    """What the runs of a table look like."""

    width: int
    numeric: list[int]  # the columns that hold numbers or flags
    labels: Counter[str]  # the shapes of the words in the first column
    is_counted: bool  # whether the first column has only whole numbers

    @classmethod
    def of(cls, rows: Sequence[Row]) -> "Columns":
        sample = [row for row in rows[:: max(len(rows) // 100, 1)] if _has_value(row.cells)]
        sample = [row for row in sample if not label_kind(row)] or sample
        widths = sorted(len(row.cells) for row in sample)
        width = widths[len(widths) // 2] if widths else 0
        numeric = []
        for at in range(width):
            cells = [row.cells[at] for row in sample if at < len(row.cells)]
            if any(map(_is_value, cells)) and 2 * sum(map(is_word, cells)) <= len(cells):
                numeric.append(at)
        firsts = filterfalse(PLAIN.fullmatch, (row.cells[0] for row in rows))
        labels = Counter(map(shape_of, filter(is_word, firsts)))
        return cls(width, numeric, labels, all(row.cells[0].isdecimal() for row in sample))

    def tally(self, cells: Sequence[str]) -> tuple[int, int]:
        """Return how many numbers, and how many words, a row has where runs have numbers."""
        own = [cells[at] for at in self.numeric[:PROBED_COLUMNS] if at < len(cells)]
        return sum(map(_is_value, own)), sum(map(is_word, own))

    def is_odd(self, label: str) -> bool:
        """Whether a first cell is a word that is like no other row's."""
        return is_word(label) and (0 in self.numeric or self.labels[shape_of(label)] < 2)


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_flag(cell)


def _has_value(cells: Sequence[str]) -> bool:
    return any(map(_is_value, cells))


def _is_computed(cell: str) -> bool:
    """Whether a cell is a number with a fraction and several digits, as prose seldom has."""
    has_fraction = bool(re.search(r"\d[.,]\d", cell))
    return is_number(cell) and has_fraction and significant_digits(cell) > 2


def _is_mostly_values(cells: Sequence[str]) -> bool:
    return sum(map(_is_value, cells)) > sum(map(is_word, cells))


def part_comments(rows: Sequence[Row], is_spaced: bool) -> tuple[list[Row], list[Row]]:
    """Return the rows that are not comments, and the comments.

    A row that starts with a comment mark is no comment if it has a run's shape, and the mark starts
    its label or fills its first cell. `is_spaced` says that white space separates the cells.
    """
    marked = [row for row in rows if row.unmarked]
    if not marked:
        return list(rows), []
    plain = [row for row in rows if not row.unmarked and _has_value(row.cells)]
    model = [row for row in plain if not label_kind(row)]
    if len(model) < 3:  # these may be titles, and every run's label may start with a mark
        tight = [x for x in marked if without_mark(x.cells[0]) or FILLED.fullmatch(x.cells[0])]
        tight = [x for x in tight if x.cells[1:] and _is_mostly_values(x.cells[1:])]
        widths = {x.width for x in model if _is_mostly_values(x.cells[1:])}
        if len(tight) > len(model) and tight[0].width not in widths:
            model = [x._replace(cells=_as_labelled(x)) for x in tight]
    columns = Columns.of(model or plain)
    header = _line_of_names(rows, columns)
    prose = {row.line for row in marked if any(map(is_word, row.unmarked[0]))}
    shapes = Counter(shape_of(row.cells[0]) for row in marked)
    kept, comments = list[Row](), list[Row]()
    for row in rows:
        is_banner = columns.width == 1 and bool({row.line - 1, row.line + 1} & prose)
        is_data = row.line > header and not is_banner and _is_data(row, columns, is_spaced)
        if is_data and shapes[shape_of(row.cells[0])] == 1:
            is_data = not _is_remark(row, columns, is_spaced)
        (comments if row.unmarked and not is_data else kept).append(row)
    return kept, comments


def _as_labelled(row: Row) -> list[str]:
    """Return a marked row's cells as a run would have them: "#3" is a label, and "#0.3" is not."""
    first = without_mark(row.cells[0])
    return [first, *row.cells[1:]] if is_number(first) and not first.isdecimal() else row.cells


def _line_of_names(rows: Sequence[Row], columns: Columns) -> int:
    """Return the line of the first full row of words, unless a run without a mark precedes it."""
    for row in rows[:-1]:
        if not row.unmarked and row.width >= columns.width:
            return 0 if _has_value(row.cells) else row.line
    return 0


def _is_data(row: Row, columns: Columns, is_spaced: bool) -> bool:
    """Whether a row's comment mark belongs to its first cell."""
    if not row.unmarked or not columns.numeric:
        return False
    mark, *rest = row.cells
    values = [rest[at - 1] for at in columns.numeric if 0 < at <= len(rest)]
    extra = rest[max(columns.width - 1, 0) :]
    if (
        len(row.cells) <= columns.numeric[-1]
        or any(map(is_word, values))
        or (values and not any(values))
        or (is_spaced and len(row.cells) != columns.width)
        or _has_value(extra)
    ):
        return False
    label, is_labelled = without_mark(mark), 0 not in columns.numeric
    if FILLED.fullmatch(mark):
        return True
    if not label:
        return bool(values) and not is_spaced and (is_labelled or bool(FAILED.fullmatch(mark)))
    is_apart = mark[: -len(label)].endswith(" ") and not row.text.lstrip().startswith('"')
    if not values or (is_apart and label_kind(Row(row.line, [label]))):
        return False
    if not is_labelled:
        return columns.is_counted and not is_apart and is_word(label)
    is_remark = len(label.split()) > 4 or bool(re.search("[:=]", label))
    is_like_others = columns.labels[shape_of(label)] > 0
    return not (is_apart and (is_remark or is_like_others))


def _is_remark(row: Row, columns: Columns, is_spaced: bool) -> bool:
    """Whether a row with a marked label, which no other row has, only happens to fit the columns.

    Such are "#units,1,1" and "#mean,2,3", and "#seed 42" among runs of two cells.
    """
    label, figures = without_mark(row.cells[0]), row.cells[1:]
    if plain_name(label) in UNITS_LABELS or (label and label_kind(Row(row.line, [label]))):
        return True
    is_name_and_figure = len(figures) == 1 and label.isalpha() and figures[0].isdecimal()
    return is_name_and_figure and (is_spaced or columns.is_counted)


def comment_kind(row: Row, columns: Columns) -> Kind:
    """Return "commented_run" if a comment would be a run without its mark, and else "comment"."""
    cells = row.unmarked[0]
    for reading in (cells, cells[1:]) if not cells[0] else (cells,):
        numbers, words = columns.tally(reading)
        enough = 2 * numbers >= min(len(columns.numeric), PROBED_COLUMNS)
        if numbers > words and enough and abs(len(reading) - columns.width) < 2:
            return "commented_run"
    return "comment"


def doubtful_labels(path: Path, runs: Sequence[Row], place: str) -> list[Caveat]:
    """Warn of rows that are used as runs, although their labels suggest that they may be none.

    Such a label has a mark before it and is another run's or no other's, or names a statistic or
    a limit and is no group's, or stands out among numbered runs.
    """
    shapes = Counter(shape_of(row.cells[0]) for row in runs if not row.unmarked)
    usual, count = shapes.most_common(1)[0] if shapes else ("", 0)
    are_numbered = "0" in usual and count >= max(len(runs) - 4, 0.7 * len(runs))

    marked = Counter(shape_of(row.cells[0]) for row in runs if row.unmarked)
    ends = {row.line for row in [*runs[:4], *runs[-4:]] if _is_lone_statistic(row, runs)}

    def is_doubtful(row: Row) -> bool:
        label = row.cells[0]
        if row.unmarked:
            is_apart = label.startswith(("# ", "// ")) and bool(shapes)
            is_quoted = row.text.lstrip().startswith('"')
            is_lone = marked[shape_of(label)] == 1 and is_word(without_mark(label))
            is_anothers = shape_of(without_mark(label)) in shapes
            return not is_quoted and (is_apart or is_lone or is_anothers)
        if not are_numbered or (shape := shape_of(label)) == usual:
            return False
        is_percentile = shapes[shape] < 4 and bool(PERCENTILE.fullmatch(label.casefold()))
        is_odd = "0" not in shape and is_word(label) and not TYPICAL.match(label.casefold())
        return is_odd or is_percentile

    doubtful = [row for row in runs if row.line in ends or is_doubtful(row)]
    if not doubtful:
        return []
    first, more = doubtful[0], f", as are {len(doubtful) - 1:,} more like it" * (len(doubtful) > 1)
    label = first.cells[0] if first.unmarked else next(filter(is_word, first.cells), first.cells[0])
    text = (
        f'{path.name}, {place} {first.line}: "{label[:60]}" is taken for the label of a '
        f"run, which is used{more}. If it is no run, or was to be set aside, delete its row."
    )
    return [Caveat("doubtful_labels", text)]


def _is_lone_statistic(row: Row, runs: Sequence[Row]) -> bool:
    """Whether a run's label names a statistic or a limit, and is not one of a set of corners."""
    if not label_kind(row):
        return False
    words = list(filter(is_word, row.cells))
    alike = sum(all(word in other.cells for word in words) for other in runs)
    return alike == 1 and not any(TYPICAL.fullmatch(x.cells[0].casefold()) for x in runs)


def last_voiding(rows: Sequence[Row]) -> Row | None:
    """Return the last remark that voids the runs above it. A note in a run's row voids none."""
    for row in reversed(rows):
        if is_number(row.cells[-1]) or not VOIDING.search(" ".join(row.cells[:30])[:300]):
            continue
        if row.unmarked or sum(map(is_number, row.cells)) < 2:
            return row
    return None


def sift(
    path: Path, rows: Sequence[Row], header: Row | None, columns: Columns, place: str
) -> tuple[list[Row], list[Skipped]]:
    """Return the runs among the rows below a header, and what the other rows are."""
    names = [] if header is None else [plain_name(x) for x in header.cells[: header.width]]
    kinds: dict[int, Kind] = {}
    for row in rows:
        if header is not None and row.cells == header.cells:
            kinds[row.line] = "header"
        elif kind := _kind_by_itself(row, names, columns):
            kinds[row.line] = kind
    rest = [row for row in rows if row.line not in kinds]
    kinds |= {rest[at].line: kind for at, kind in find_summaries(rest, columns.numeric).items()}
    for row in rest:  # in a row of units, 1 stands for no unit
        if row.line not in kinds and not _is_units(row, columns):
            break
        kinds.setdefault(row.line, "text")
    for row in reversed(rest):
        if row.line not in kinds and not _is_afterword(row, columns):
            break
        kinds.setdefault(row.line, "footer")
    runs = [row for row in rows if row.line not in kinds]
    skipped, earlier = [], dict[tuple[str, ...], Kind]()
    following = iter(runs)
    after = next(following, None)
    for row in rows:
        if row is after:
            after = next(following, None)
            continue
        kind = kinds[row.line]
        if kind == "text" and (not runs or row.line < runs[0].line):
            kind = earlier.setdefault(tuple(row.cells), _kind_above_runs(row, columns))
        elif kind == "text" and after is None:
            kind = "footer"
        elif kind == "text" and after is not None:
            kind = earlier.get(tuple(row.cells), kind)  # files that were joined repeat their units
            if kind == "text" and not any(map(_is_value, row.cells)):
                refuse_other_header(path, row, after, names, place)
        skipped.append(row.skipped(kind))
    return runs, skipped


def sift_labels(rows: Sequence[Row]) -> tuple[list[Row], list[Skipped]]:
    """Return the same for a table of words alone, in which only a footer can be told from a run."""
    if rows and CLOSING.match(" ".join(rows[-1].cells)):
        return list(rows[:-1]), [rows[-1].skipped("footer")]
    return list(rows), []


def _kind_by_itself(row: Row, names: list[str], columns: Columns) -> Kind | None:
    """Return what a row is if its own cells show that it is no run; "text" if it is any prose."""
    cells = row.cells
    if len(cells) == columns.width and _is_plain_run(cells, columns):
        return None
    if row.width == len(names) and all(map(str.__eq__, map(plain_name, cells), names)):
        return "header"
    filled = [cell for cell in cells if cell]
    if all(map(RULE.fullmatch, filled)) and (columns.width > 1 or set(filled[0]) != {"-"}):
        return "empty"
    numbers, words = columns.tally(cells)
    is_whole = numbers and not words and len(cells) > columns.numeric[-1]
    if CLOSING.match(" ".join(filled[:4])) and not (is_whole and numbers > 1):
        return "footer"
    if not columns.numeric or label_kind(row):
        return None if columns.numeric or _has_value(cells) or not is_word(cells[0]) else "text"
    if not numbers:
        is_a_runs_label = is_word(cells[0]) and not columns.is_odd(cells[0]) and len(cells) > 1
        is_a_typo = columns.width == 1 and len(cells[0].split()) == len(cells) == 1
        is_prose = bool(words) or is_word(cells[0]) or not any(cells[: columns.width])
        return "text" if is_prose and not is_a_runs_label and not is_a_typo else None
    is_prose = columns.is_odd(cells[0]) and words >= max(numbers, 2)
    return "text" if is_prose and not _is_failed_run(cells, columns) else None


def _is_failed_run(cells: list[str], columns: Columns) -> bool:
    """Whether a row that is mostly words has a run's inputs, and a message for each output."""
    own = [cells[at] for at in columns.numeric if at < len(cells)]
    has_one_message = len(set(filter(is_word, own))) == 1 and any(
        is_number(cell) and cell != "1" for cell in own
    )
    return len(cells) == columns.width and (has_one_message or any(map(_is_computed, own)))


def _is_plain_run(cells: list[str], columns: Columns) -> bool:
    """Whether a row has a number wherever it should, as nearly all have. This is quick to tell."""
    own = [cells[at] for at in columns.numeric[:PROBED_COLUMNS]]
    return len(own) > 1 and (all(map(PLAIN.fullmatch, own)) or all(map(is_number, own)))


def _is_units(row: Row, columns: Columns) -> bool:
    """Whether a row above the runs holds units, although some are numbers or dashes."""
    own = [row.cells[at] for at in columns.numeric if at < len(row.cells) and row.cells[at]]
    if plain_name(row.cells[0]) in UNITS_LABELS and columns.labels[row.cells[0]] < 3:
        return not any(map(_is_computed, own))
    if any(map(_is_value, (cell for cell in own if cell != "1"))):
        return False
    has_no_unit = all(re.fullmatch(r"(?i)-|none|n/a", cell) for cell in own) and len(own) > 1
    is_a_runs_label = 0 not in columns.numeric and columns.labels[shape_of(row.cells[0])] > 2
    return (has_no_unit or any(map(is_word, own))) and not is_a_runs_label


def _kind_above_runs(row: Row, columns: Columns) -> Kind:
    own = [row.cells[at] for at in columns.numeric if at < len(row.cells) and row.cells[at]]
    if own and all(cell.startswith(tuple("<>≤≥")) for cell in own):
        return "limit"
    is_one_cell = row.width == 1 < columns.width
    return "units" if own and not is_one_cell and row.width <= columns.width else "title"


def _is_afterword(row: Row, columns: Columns) -> bool:
    """Whether a last row is a name and a figure or two, such as "Seed, 42", and not a run."""
    numbers, _ = columns.tally(row.cells)
    is_short = (
        2 * numbers <= min(len(columns.numeric), PROBED_COLUMNS) and row.width < columns.width
    )
    are_regular = 0 in columns.numeric or 2 * len(columns.labels) <= columns.labels.total()
    label, has_colon = row.cells[0], row.cells[0].endswith(":")
    if 0 not in columns.numeric and len(row.cells) >= columns.width:
        # A run that failed leaves its outputs empty, as a spreadsheet pads a short line.
        has_inputs = any(map(_is_computed, row.cells)) or bool(TYPICAL.match(label.casefold()))
        if has_inputs and (numbers > 1 or not has_colon):
            return False
    return columns.is_odd(label) and (has_colon or (is_short and are_regular))


def refuse_other_header(path: Path, row: Row, after: Row, names: list[str], place: str) -> None:
    """Refuse a row of names that differ from the header's, above a run that it would fit."""
    own = [plain_name(cell) for cell in row.cells[: row.width]]
    shared = len(set(own) & set(names) - {""})
    is_sentence = " ".join(row.cells).endswith((".", "!")) or row.cells[0].endswith(":")
    is_full = len(own) > 1 and row.width == after.width and all(own[1:]) and not is_sentence
    if names and (is_full or shared > max(1, len(own) / 2)):
        raise InputError(
            f"{path}, {place} {row.line}: it names other columns than the header does, so the "
            "runs below it would be misread. Keep one table in the file, or give all its parts "
            "the same columns in the same order."
        )
