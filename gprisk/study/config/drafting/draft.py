"""Drafting a study file from a table of runs."""

import json
import math
import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np

from gprisk.errors import InputError
from gprisk.study.config.drafting.roles import (
    LEAST_REPEATS,
    derived_inputs,
    guess_corners,
    guess_outputs,
    numeric_columns,
    text_columns,
)
from gprisk.study.tables import Table

MOST_LEVELS = 12
"""Numbers that repeat are a choice if they have at most so many values."""

FORMULA = "  # it follows from the inputs above: delete it, unless it varies on its own"
LEVELS = "  # if these are only the levels of a design, give its true law"
RESULT = "  # it stands among the outputs: uncomment it if it is an input"


def draft_study(tables: Sequence[Table], paths: Sequence[str], outputs: Sequence[str] = ()) -> str:
    """Return the text of a study file, for one table or for one of inputs and one of outputs.

    `paths` are the tables' paths, as the file should give them.
    """
    columns, named = _numbers_and_outputs(tables, outputs)
    varying = {name: x for name, x in columns.items() if name in named or len(np.unique(x)) > 1}
    texts = {name: x for name, x in text_columns(tables[0]).items() if name not in columns}
    choices = sum(len(set(cells)) > 1 for cells in texts.values())
    if not varying or len(varying) + choices < 2 or len(tables[-1].rows) < 3:
        raise InputError(
            f"{tables[-1].path}: a study needs an input, an output and 3 runs. It has "
            f"{len(varying)} columns of varying numbers and {len(tables[-1].rows)} runs. If its "
            "inputs and outputs are in separate files, name both: gprisk init INPUTS OUTPUTS."
        )
    names, late = tables[0].names, list[str]()
    if not named:  # a column that is constant among the outputs may well be one of them
        named = guess_outputs(varying)
        late = _texts_among_outputs(names, varying, named, texts)
        start = names.index(named[0]) or len(names)
        names = [x for at, x in enumerate(names) if at < start or x in varying or x in texts]
    values = {name: x[np.isfinite(x)].tolist() for name, x in columns.items()} | texts
    inputs = {
        name: values[name] for name in [*names, *varying] if name in values and name not in named
    }
    corners = guess_corners(
        {x: own for x, own in inputs.items() if len(own) == len(tables[0].rows)}
    )
    settled = [corners[0], *corners[1]] if corners else []
    laws = {name: own for name, own in inputs.items() if name not in settled}
    formulas = derived_inputs({name: x for name, x in varying.items() if name in laws})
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
        *(_entry(name, own, name in formulas) for name, own in laws.items() if name not in late),
        *(f"# {_entry(name, laws[name], False)}{RESULT}" for name in late if name in laws),
        *(_corner_lines(inputs, *corners) if corners else ()),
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


def _numbers_and_outputs(
    tables: Sequence[Table], outputs: Sequence[str]
) -> tuple[dict[str, np.ndarray], list[str]]:
    """Return the columns of numbers, and those of them that are known to be outputs."""
    table, columns = tables[-1], numeric_columns(tables[0])
    named = list(dict.fromkeys(table.names[table.column(name)] for name in outputs))
    if len(tables) > 1:
        found = numeric_columns(table).items()
        others = {name: y for name, y in found if name not in columns and len(np.unique(y)) > 1}
        columns, named = columns | others, named or list(others)
    for name in named:
        columns.setdefault(name, np.array(table.numbers(table.column(name), may_fail=True)))
    return columns, named


def _texts_among_outputs(
    names: Sequence[str],
    numbers: Mapping[str, np.ndarray],
    outputs: Sequence[str],
    texts: Collection[str],
) -> list[str]:
    """Return the columns of text that follow the inputs and an output, as a failure's mode does.

    A flag does not count as that output, since it may be an input too.
    """
    first = next((x for x in outputs if len(np.unique(numbers[x])) > 2), outputs[-1])
    start = names.index(first)
    follows_inputs = any(x in numbers and x not in outputs for x in names[:start])
    return [name for name in names[start:] if name in texts and follows_inputs]


def _corner_lines(
    inputs: Mapping[str, Sequence[float | str]], column: str, settings: Sequence[str]
) -> Iterator[str]:
    yield from ("", "# A part is good when it is good at every corner.", "[corners]")
    for corner, at in {corner: at for at, corner in enumerate(inputs[column])}.items():
        own = (f"{_key(name)} = {_stated(inputs[name][at], inputs[name])}" for name in settings)
        yield f"{_key(str(corner))} = {{ {', '.join(own)} }}"


def _entry(name: str, values: Sequence[float | str], is_formula: bool) -> str:
    """Return an input's line: a constant, a count, a choice, or else a continuous law."""
    counts, remark = Counter(values), FORMULA * is_formula
    if len(counts) == 1:
        value = _stated(values[0], values)
        return f"{_key(name)} = " + (f"{{ value = {value} }}" if "(" in value else value)
    do_repeat = len(values) >= LEAST_REPEATS * len(counts)
    if isinstance(values[0], str):
        law = _choice(list(counts), counts)
    elif do_repeat and _are_counts(np.array(values)):
        law = f'distribution = "poisson", mean = {np.mean(np.array(values)):.3g}'
    elif do_repeat and len(counts) <= MOST_LEVELS:
        law, remark = _choice(sorted(counts), counts), remark or LEVELS
    elif do_repeat and _are_even_steps(np.array(values)):
        law = f'distribution = "integers", lower = {min(counts):.0f}, upper = {max(counts):.0f}'
    else:
        law = _guess_law(np.array(values))
    return f"{_key(name)} = {{ {law}, guessed = true }}{remark}"


def _are_counts(x: np.ndarray) -> bool:
    """Whether these are whole numbers that spread as a Poisson count does, and thin out above."""
    values, counts = np.unique(x, return_counts=True)
    if len(values) < 4 or values[0] < 0 or (values % 1).any() or np.diff(values).min() > 1:
        return False
    is_poisson = abs(np.log(x.var(ddof=1) / x.mean())) < 3 * (2 / len(x)) ** 0.5
    return bool(is_poisson and 3 * counts[-1] <= counts.max())


def _are_even_steps(x: np.ndarray) -> bool:
    """Whether these are all the whole numbers of a range, about as often at its ends as within."""
    values, counts = np.unique(x, return_counts=True)
    is_even = 2 * counts[[0, 1, -2, -1]].mean() > counts.mean()
    return bool(is_even and not values[0] % 1 and (np.diff(values) == 1).all())


def _choice(levels: Sequence[float | str], counts: Counter[float | str]) -> str:
    law = f'distribution = "choice", values = [{", ".join(_stated(x, levels) for x in levels)}]'
    if len(set(counts.values())) == 1:
        return law
    return f"{law}, weights = [{', '.join(f'{counts[x] / counts.total():.3g}' for x in levels)}]"


def _stated(value: float | str, column: Sequence[float | str]) -> str:
    """Write a value for TOML, without a decimal point if its whole `column` needs none."""
    if isinstance(value, str):
        return _quoted(value)
    are_whole = all(float(x) % 1 == 0 and abs(float(x)) < 1e6 for x in column)
    return repr(int(value) if are_whole else value)


def _guess_law(x: np.ndarray) -> str:
    """Return the keys of the most likely of a normal, a uniform and a lognormal law."""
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
    return f'distribution = "{family}", {numbers}'


def _quoted(text: object) -> str:
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _quoted(name)
