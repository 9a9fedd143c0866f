"""A first study file, guessed from a table of runs."""

import math
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gprisk.errors import InputError
from gprisk.study.cells import read_number
from gprisk.study.runs import select_runs
from gprisk.study.section import toml_key, toml_string
from gprisk.study.table import Table, read_table

EXPLAINED = 0.8
"""A trailing column is taken for an output if the columns before it explain this much of it."""

EVIDENCE = 2.0
"""The log likelihood by which another law must beat the normal one."""

_TEMPLATE = """\
runs = {runs}

# These laws are guessed from the spread of the runs, which is right only if the runs were drawn
# from them. Put in the true law of each input, then delete its "guessed = true".
[inputs]
{inputs}

# A part is good when every output is within its limits. Remove the # from each output that has
# a limit, and give lower, upper or both. The numbers here are only the range of the runs.
[specs]
{specs}
"""


def write_draft(
    runs: Path, study: Path, outputs: Sequence[str] = ()
) -> tuple[list[str], list[str]]:
    """Write a study for a table, unless the file exists. Return its inputs and its outputs."""
    table = read_table(runs)
    columns = _varying_columns(table)
    outputs = list(dict.fromkeys(outputs)) or _guess_outputs(columns)
    inputs = [name for name in columns if name not in outputs]
    if not inputs:
        raise InputError(
            f"{runs}: a study needs an input and an output. Give two or more named columns "
            "of numbers that vary, written with a decimal point."
        )
    selected = select_runs(table, inputs, outputs)
    if not len(selected.Y):
        raise InputError(f"{runs}: no run has a value for all of {', '.join(outputs)}. Add some.")
    laws = [
        f"{toml_key(name)} = {{ {_guess_law(columns[name])}, guessed = true }}" for name in inputs
    ]
    limits = [
        f"# {toml_key(name)} = {{ {_range(y)} }}"
        for name, y in zip(outputs, selected.Y.T, strict=True)
    ]
    text = _TEMPLATE.format(
        runs=toml_string(Path(os.path.relpath(runs.resolve(), study.parent.resolve())).as_posix()),
        inputs="\n".join(laws),
        specs="\n".join(limits),
    )
    if unused := [name for name in table.names if name and name not in (*inputs, *outputs)]:
        text += (
            f"\n# Left out, as text, constants or counters: {', '.join(map(toml_key, unused))}\n"
        )
    _create(study, text)
    return inputs, outputs


def _create(path: Path, text: str) -> None:
    try:
        with path.open("x", encoding="utf-8", errors="replace") as file:
            file.write(text)
    except FileExistsError:
        raise InputError(f"{path} exists, and is kept. Name another file with --study.") from None
    except OSError as error:
        raise InputError(
            f"{path}: it cannot be written ({error.strerror}). Name another file with --study."
        ) from None


def _varying_columns(table: Table) -> dict[str, np.ndarray]:
    """Return the columns that are not text, constants or counters. A bad cell is NaN."""
    columns = {}
    for at, name in enumerate(table.names):
        cells = [row.cells[at] for row in table.rows if at < len(row.cells)]
        cells += [""] * (len(table.rows) - len(cells))
        values = np.array([read_number(cell) for cell in cells], dtype=float)
        known = values[~np.isnan(values)]
        counter = at == 0 and (known % 1 == 0).all() and (np.diff(known) > 0).all()
        if name and len(set(known)) > 1 and not (counter and known[0] in (0, 1)):
            columns[name] = values
    return columns


def _guess_outputs(columns: dict[str, np.ndarray]) -> list[str]:
    """Return the last column, and those just before it that have gaps or follow from the rest."""
    names, values = list(columns), list(columns.values())
    first = len(names) - 1
    while first > 1 and (np.isnan(values[first - 1]).any() or _follows(values[:first])):
        first -= 1
    return names[first:]


def _follows(columns: list[np.ndarray]) -> bool:
    """Return whether a linear model of the other columns explains the last, by adjusted R²."""
    data = np.column_stack(columns)
    data = data[~np.isnan(data).any(-1)]
    dof = len(data) - len(columns)
    if dof < 3 or not np.ptp(data, axis=0).all():
        return False
    data = (data - data.mean(0)) / np.ptp(data, axis=0)
    X, y = data[:, :-1], data[:, -1]
    residuals = y - X @ np.linalg.lstsq(X, y)[0]
    return bool(residuals @ residuals / dof < (1 - EXPLAINED) * y.var(ddof=1))


def _guess_law(x: np.ndarray) -> str:
    """Return the likeliest of a normal, a uniform and a lognormal law, as TOML keys."""

    def normal_score(values: np.ndarray) -> float:
        return -len(x) * float(np.log(values.std() * math.sqrt(2 * math.pi * math.e)))

    digits = _digits(x)
    margin = np.ptp(x) / (len(x) - 1)
    normal = f'"normal", mean = {x.mean():.{digits}g}, std = {x.std(ddof=1):.3g}'
    scores = {
        normal: normal_score(x) + EVIDENCE,
        f'"uniform", {_range(x)}': -len(x) * math.log(np.ptp(x) + 2 * margin),
    }
    if x.min() > 0:
        logs = np.log(x)
        median, sigma = math.exp(logs.mean()), logs.std(ddof=1)
        lognormal = f'"lognormal", median = {median:.{digits}g}, sigma_log = {sigma:.3g}'
        scores[lognormal] = normal_score(logs) - logs.sum()
    return f"distribution = {max(scores, key=lambda law: scores[law])}"


def _range(x: np.ndarray) -> str:
    return f"lower = {x.min():.{_digits(x)}g}, upper = {x.max():.{_digits(x)}g}"


def _digits(x: np.ndarray) -> int:
    """Return the significant digits that resolve a thousandth of the spread, whatever the offset."""
    return 4 + max(0, math.ceil(math.log10(np.abs(x).max() / np.ptp(x)))) if np.ptp(x) else 6
