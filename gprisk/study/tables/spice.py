"""The measure files of HSPICE and Xyce, and LTspice's logs, whose runs are not one to a line."""

import re
from collections.abc import Iterator
from itertools import count, pairwise
from pathlib import Path

from gprisk.errors import InputError
from gprisk.study.tables.cells import PLAIN, SPICE, is_number, is_word, polar_parts
from gprisk.study.tables.files import MAX_BYTES, check_size, decode, read_bytes
from gprisk.study.tables.table import Kind, Row, Skipped, Table, TableOptions, plain_name
from gprisk.study.tables.text import MARK, without_mark

HSPICE_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(meg|[afpnumkxgt])", re.ASCII)
HSPICE_START = re.compile(r"\s*\$DATA\d*\s")
HSPICE_WORD = re.compile(r"(?:\([^()\s]*\)|[^\s,])+")
"""Matches a name or a value. Commas separate them, except within a name such as v(a,b)."""

HSPICE_TITLE = re.compile(r"\s*(\$|\.[A-Za-z])")
MEASURE = re.compile(r"\s*([^\s=,;]+)(?:\s*=\s*|: (?=FAILED))([^\s=]+)(\s+\w+\s*=\s*\S+){0,6}\s*")
MEASURE_SIGNS = re.compile(r"\$DATA|alter#|=|FAILED|Circuit:|LTspice ")
MEASURE_FILE = re.compile(r"\.m[tsa]0")
LTSPICE_BLOCK = re.compile(r"Measurement: +(\S+)\s*")
LTSPICE_FAILURE = re.compile(r"""Measurement "(.+)" FAIL'ed\s*""")


def read_measures(path: Path, lines: list[str], options: TableOptions) -> Table | None:
    """Return the table in the lines of one of these files, or None if they are of another kind."""
    if not MEASURE_SIGNS.search("\n".join(lines[:1000])) and not any(
        map(LTSPICE_BLOCK.fullmatch, lines)
    ):
        return None
    filled = [Row(at, [], line) for at, line in enumerate(lines, 1) if line.strip()]
    if options.decimal == ",":  # these tools write a point, whatever the study's other tables do
        options = options._replace(decimal=".")
    if any(_starts_block(*pair) for pair in pairwise(filled)):
        return _ltspice(path, filled, options)
    starts = [row.text[:8] for row in filled]
    if starts[:1] in (["Circuit:"], ["LTspice "]) and any(x.startswith("tnom = ") for x in starts):
        raise InputError(
            f"{path}: it is a log of LTspice with no measure for each step. Give the circuit both "
            ".step and .meas, and simulate it again."
        )
    is_hspice = bool(filled) and bool(HSPICE_START.match(filled[0].text + " "))
    body = [row for row in filled if not HSPICE_TITLE.match(row.text)] if is_hspice else filled
    listed = body[:1] if MEASURE_FILE.fullmatch(path.suffix) else body
    if body and all(MEASURE.fullmatch(row.text) for row in listed):
        titles = [x.skipped("title") for x in filled if is_hspice and HSPICE_TITLE.match(x.text)]
        return _listed_measures(path, body, titles, options)
    ends = (row.text.split() for row in filled[:1000])
    if is_hspice or any(words[-1] == "alter#" and not is_number(words[0]) for words in ends):
        return _hspice(path, filled, options)
    return None


def _hspice(path: Path, lines: list[Row], options: TableOptions) -> Table:
    """Read an .mt0, .ms0 or .ma0, whose names, and then each run's values, wrap over lines."""
    names: list[str] = []
    repeated: list[str] = []
    rows: list[Row] = []
    skipped: list[Skipped] = []
    pending: list[Row] = []
    cells: list[str] = []
    # A measure may be called "error" or "pass", so the names reach to alter# if there is one.
    last_names = next((x.line for x in lines if x.text.rstrip(" \t,").endswith("alter#")), 0)
    for line in lines:
        words = HSPICE_WORD.findall(line.text)
        if kind := _hspice_remark(line.text, words):
            skipped.append(line.skipped(kind))
        elif line.line <= last_names or (not (last_names or rows or cells) and is_word(words[0])):
            names += words
        elif not cells and words == names[len(repeated) :][: len(words)]:
            repeated = (repeated + words) * (len(repeated + words) < len(names))
            skipped.append(line.skipped("header"))
        elif is_word(words[0]) and not cells:
            skipped.append(line.skipped("footer"))
        else:
            footers = [each for each in skipped[-20:] if each.kind == "footer"]
            if footers and not cells:
                raise InputError(
                    f"{path}, line {footers[0].line}: it is neither values nor the names above, "
                    "so the runs below it would be misread. Keep one table in the file."
                )
            pending.append(line)
            cells += map(_hspice_cell, words)
            if len(cells) >= len(names):
                rows.append(_hspice_run(path, pending, cells, names))
                pending, cells = [], []
    if not names:
        raise InputError(f"{path}: it has no names of measures. Check that HSPICE has finished.")
    check_size(path, columns=len(names))
    if pending and names[-1] != "alter#":
        _hspice_run(path, pending, cells, names)
    skipped += [line.skipped("incomplete_run") for line in pending]
    return Table(path, names, rows, options, skipped=sorted(skipped))


def _hspice_remark(line: str, words: list[str]) -> Kind | None:
    """Return the kind of a line that holds neither names nor a run's values."""
    if not words:
        return "empty"
    is_overflow = words[0].startswith("***") and len(words) > 1 and not any(map(is_word, words))
    if is_overflow or not (HSPICE_TITLE.match(line) or MARK.match(line)):
        return None
    rest = without_mark(line.strip(" $")).split()
    if rest and not any(map(is_word, rest)):
        return "commented_run"
    return "title" if HSPICE_TITLE.match(line) else "comment"


def _hspice_cell(word: str) -> str:
    """Write out a suffix. In HSPICE's own file it has one meaning: m is milli, and x is mega."""
    match = HSPICE_NUMBER.fullmatch(word)
    return f"{match[1]}e{SPICE[match[2]]}" if match else word


def _hspice_run(path: Path, lines: list[Row], cells: list[str], names: list[str]) -> Row:
    """Return one run, after checking that its values end where a run's should."""
    is_whole = bool(PLAIN.fullmatch(cells[-1])) and float(cells[-1]).is_integer()
    if len(cells) != len(names) or (names[-1] == "alter#" and not is_whole):
        raise InputError(
            f"{path}, line {lines[0].line}: the run that starts here does not have one value for "
            f"each of the {len(names)} names, so a line is missing or cut short. Restore it, or "
            "remove all lines of that run."
        )
    return Row(lines[0].line, cells)


def _listed_measures(
    path: Path, lines: list[Row], skipped: list[Skipped], options: TableOptions
) -> Table:
    """Read lines of `name = value`, in which a name that comes again starts the next run.

    Xyce writes a file for each step, so with x.mt0 come x.mt1, x.mt2 and so on.
    """
    runs = list(_listed_runs(path, lines))
    steps = [] if skipped or len(runs) > 1 else list(_later_steps(path))
    for other in steps:
        text = decode(read_bytes(other, MAX_BYTES), other).split("\n")
        own = [Row(at, [], line) for at, line in enumerate(text, 1) if line.strip()]
        runs.append((0, {k: x for _, run in _listed_runs(other, own) for k, x in run.items()}))
    names = list(dict.fromkeys(name for _, run in runs for name in run))
    check_size(path, rows=len(runs), columns=len(names))
    rows = [
        Row(at if steps else line, [run.get(name, "") for name in names])
        for at, (line, run) in enumerate(runs)
    ]
    return Table(path, names, rows, options, place="step" if steps else "line", skipped=skipped)


def _listed_runs(path: Path, lines: list[Row]) -> Iterator[tuple[int, dict[str, str]]]:
    first, run = 0, dict[str, str]()
    for line in lines:
        if (match := MEASURE.fullmatch(line.text)) is None:
            raise InputError(
                f"{path}, line {line.line}: it is not a measure with one value, `name = value`. "
                "Remove it, or the measure that wrote it."
            )
        name, value = match[1], match[2]
        if name in run:
            yield first, run
            run = {}
        first = first if run else line.line
        run[name] = _hspice_cell(value)
    if run:
        yield first, run


def _later_steps(path: Path) -> Iterator[Path]:
    if not MEASURE_FILE.fullmatch(path.suffix):
        return
    for step in count(1):
        other = path.with_suffix(f"{path.suffix[:-1]}{step}")
        if not other.is_file():
            return
        yield other


def _starts_block(line: Row, following: Row) -> bool:
    return bool(LTSPICE_BLOCK.fullmatch(line.text)) and following.text.split()[0] == "step"


def _ltspice(path: Path, lines: list[Row], options: TableOptions) -> Table:
    """Join the `.step` lines of a log and its block for each measure, into a run for each step."""
    stepped: list[dict[str, str]] = []
    measures: dict[str, dict[int, str]] = {}
    places: dict[int, int] = {}
    skipped, block, heading = [], None, ""
    # Before version 24, which names itself, a crossing that was not found is printed as 0.
    zero_is_failure = not any(line.text.startswith("LTspice 2") for line in lines[:3])
    for line in lines:
        words = line.text.strip().split("\t") if "\t" in line.text else line.text.split()
        step = words[0].strip()
        if line.text.lstrip().startswith(".step "):
            pairs = re.findall(r"([^\s=,]+)=([^\s,°Â\ufffd]+)", line.text)
            stepped.append(dict(pairs))
            places[len(stepped)] = line.line
        elif match := LTSPICE_BLOCK.fullmatch(line.text) or LTSPICE_FAILURE.fullmatch(line.text):
            if match[1] in measures:
                raise InputError(
                    f'{path}, line {line.line}: the measure "{match[1]}" is logged twice. Give '
                    "each measure its own name, and keep one simulation in the file."
                )
            block, heading = measures.setdefault(match[1], {}), ""
        elif block is not None and not heading and step == "step":
            heading = " ".join(words[1:]) or step
        elif block is not None and heading and re.fullmatch(r"[0-9]{1,9}", step):
            value = "".join(words[1:2]).strip()
            is_crossing = "=" in heading and len(words) == 2
            block[int(step)] = (
                "failed" if zero_is_failure and is_crossing and value == "0" else value
            )
            places.setdefault(int(step), line.line)
        else:
            block = None
            skipped.append(line.skipped("log"))
    if stepped and len(places) > len(stepped):
        raise InputError(
            f"{path}: it has {len(stepped):,} .step lines, and measures for {len(places):,} steps, "
            "so they cannot be matched. Use the log as LTspice wrote it."
        )
    steps = sorted(places)
    columns = {"step": list(map(str, steps))}
    for name in dict.fromkeys(name for values in stepped for name in values):
        columns[name] = [values.get(name, "") for values in stepped]
    taken = set(map(plain_name, columns))
    check_size(path, rows=len(steps), columns=len(columns) + len(measures))
    for name, values in measures.items():
        name += "_measured" * (plain_name(name) in taken)
        columns[name] = [values.get(step, "") for step in steps]
        for key, cells in _parts_of_complex(name, columns[name]).items():
            columns.setdefault(key, cells)
    rows = [Row(places[x], list(cells)) for x, *cells in zip(steps, *columns.values(), strict=True)]
    return Table(path, list(columns), rows, options, skipped=skipped)


def _parts_of_complex(name: str, cells: list[str]) -> dict[str, list[str]]:
    """Return a column for each real figure of a measure from an AC analysis, such as gain_db."""
    parts = [polar_parts(cell) or {} for cell in cells]
    keys = next(filter(None, parts), {})
    return {f"{name}_{key}": [repr(x[key]) if x else "" for x in parts] for key in keys}
