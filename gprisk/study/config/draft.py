"""Drafting a study file from a table of runs."""

import json
import math
import re
from collections.abc import Sequence

import numpy as np

from gprisk.errors import InputError
from gprisk.study.config.roles import derived_inputs, guess_outputs, numeric_columns
from gprisk.study.tables import Table


def draft_study(tables: Sequence[Table], paths: Sequence[str], outputs: Sequence[str] = ()) -> str:
    """Return the text of a study file, for one table or for one of inputs and one of outputs.

    `paths` are the tables' paths, as the file should give them.
    """
    table, columns = tables[-1], numeric_columns(tables[0])
    named = list(dict.fromkeys(table.names[table.column(name)] for name in outputs))
    if len(tables) > 1:
        others = {name: y for name, y in numeric_columns(table).items() if name not in columns}
        columns, named = columns | others, named or list(others)
    for name in named:
        columns.setdefault(name, np.array(table.numbers(table.column(name), may_fail=True)))
    if len(columns) < 2 or len(table.rows) < 3:
        raise InputError(
            f"{table.path}: a study needs an input, an output and 3 runs. It has {len(columns)} "
            f"columns of varying numbers and {len(table.rows)} runs. If its inputs and outputs "
            "are in separate files, name both: gprisk init INPUTS OUTPUTS."
        )
    named = named or guess_outputs(columns)
    inputs = {name: values for name, values in columns.items() if name not in named}
    remark = "  # it follows from the inputs above: delete it, unless it varies on its own"
    remarks = dict.fromkeys(derived_inputs(inputs), remark)
    first, *second = map(_quoted, paths)
    runs = f"{{ inputs = {first}, outputs = {second[0]} }}" if second else first
    given = {key: x for key, x in tables[0].options._asdict().items() if x}
    options = [f"{key} = {_quoted(x)}" for key, x in given.items()]
    lines = [
        f"runs = {runs}",
        *(["", "[table]", *options] if options else []),
        "",
        "# Each law is a guess from the runs, which may have been drawn from quite another law.",
        "# Write what you know of each input, then remove its `guessed = true`.",
        "# Delete any column that is really an output, or draft again with --output NAME.",
        "[inputs]",
        *(f"{_key(n)} = {_guess_law(values)}{remarks.get(n, '')}" for n, values in inputs.items()),
        "",
        "# A part is good within its limits. Uncomment the outputs that matter, and fill them in.",
        "[specs]",
    ]
    for name in named:
        seen = columns[name][np.isfinite(columns[name])]
        span = (
            f"runs span {seen.min():.4g} to {seen.max():.4g}" if len(seen) else "every run failed"
        )
        lines.append(f"# {_key(name)} = {{ lower = ..., upper = ... }}  # {span}")
    return "\n".join(lines) + "\n"


def _guess_law(values: np.ndarray) -> str:
    """Return the most likely of a normal, a uniform and a lognormal law."""
    x = values[np.isfinite(values)]
    margin = np.ptp(x) / (len(x) - 1)
    normal_width = math.sqrt(2 * math.pi * math.e)
    widths = {
        ("normal", ("mean", x.mean()), ("std", x.std(ddof=1))): normal_width * x.std(),
        ("uniform", ("lower", x.min() - margin), ("upper", x.max() + margin)): np.ptp(x)
        + 2 * margin,
    }
    if x.min() > 0:  # it must be e times as likely, since a narrow one is all but normal
        median, sigma = np.exp(np.log(x).mean()), np.log(x).std()
        law = ("lognormal", ("median", median), ("sigma_log", sigma))
        widths[law] = normal_width * sigma * median * math.exp(1 / len(x))
    family, *parameters = min(widths, key=widths.__getitem__)
    digits = 3 + int(np.clip(np.ceil(np.log10(np.abs(x).max() / np.ptp(x))), 1, 14))
    numbers = ", ".join(f"{key} = {value:.{digits}g}" for key, value in parameters)
    return f'{{ distribution = "{family}", {numbers}, guessed = true }}'


def _quoted(text: object) -> str:
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _quoted(name)
