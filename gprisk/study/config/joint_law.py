"""From the study file's [inputs], [from_samples], correlation and [curve] to their joint law."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats

from gprisk.errors import InputError
from gprisk.inputs import Inputs, Measured
from gprisk.inputs.copula import CorrelationError
from gprisk.study.config.agreement import input_names
from gprisk.study.config.keys.law_entry import LawEntry
from gprisk.study.config.study_file import StudyFile
from gprisk.study.tables import read_table


def joint_law(file: StudyFile) -> Inputs:
    """Return the inputs in the order of `file.input_names`.

    A design variable that has no law is a constant, in the middle of its bounds.
    """
    content, names = file.content, file.input_names
    laws: dict[str, Any] = {}
    matrix = np.eye(len(names))
    if content.from_samples is not None:
        with file.blaming("from_samples"):
            fitted = Inputs.from_samples(file.columns.sampled)
        laws, places = dict(fitted.laws), [names.index(name) for name in fitted.names]
        if fitted.correlation is not None:
            matrix[np.ix_(places, places)] = fitted.correlation.numpy()
        for name in (name for name in fitted.names if name in content.inputs):
            at, kept = names.index(name), _kept_dependence(fitted, name, content.inputs[name])
            matrix[at], matrix[:, at] = kept * matrix[at], kept * matrix[:, at]
            matrix[at, at] = 1
    made: dict[str, Any] = {}  # like entries, as those of an array are, share one law
    for name, entry in content.inputs.items():
        with file.blaming("inputs", name):
            if entry.measurements is not None:
                laws[name] = _measured(file, name, entry)
            elif (key := repr(entry)) in made:
                laws[name] = made[key]
            else:
                laws[name] = made[key] = entry.law()
    if content.curve is not None:
        lower, upper = content.curve.lower, content.curve.upper
        laws.setdefault(content.curve.along, stats.uniform(lower, upper - lower))
    for name, (lower, upper) in content.design.variables.items() if content.design else ():
        laws.setdefault(name, (lower + upper) / 2)

    stated: Any = content.correlation
    if isinstance(stated, dict):
        for one, row in stated.items():
            for other, value in row.items():
                places = [names.index(one), names.index(other)]
                matrix[places, places[::-1]] = value
    if isinstance(stated, list):
        size = len(input_names(content.model_copy(update={"design": None})))
        if any(len(row) != size for row in [stated, *stated]):
            raise file.error(
                ("correlation",), f"give {size} rows of {size} numbers, in the inputs' order."
            )
        matrix[:size, :size] = stated
    try:
        return Inputs({name: laws[name] for name in names}, correlation=matrix)
    except CorrelationError as error:
        raise file.error(("correlation",), error.args[0]) from None
    except InputError as error:
        raise file.error(("inputs",), str(error)) from None


def _kept_dependence(fitted: Inputs, name: str, entry: LawEntry) -> int:
    """Return the factor on the correlations of an input from samples whose law `entry` replaces.

    Those of text hold for its labels in the order of the samples, and a constant has none.
    """
    seen, stated = fitted.labels.get(name, ()), tuple(entry.levels)
    if len(stated) == 1:
        return 0
    if not seen and str not in map(type, stated):
        return 1
    return {seen: 1, seen[::-1]: -1}.get(stated, 0)


def _measured(file: StudyFile, name: str, entry: LawEntry) -> Measured:
    """Return an input's `Measured`, with its posterior computed so that a bad prior fails here."""
    values = entry.measurements
    if isinstance(values, str):
        column = entry.column or name
        table = read_table(file.beside(values), [column], file.table_options)
        at = 0 if len(table.names) == 1 and entry.column is None else table.column(column)
        filled = [row for row in table.rows if at < len(row.cells) and row.cells[at]]
        values = replace(table, rows=filled).numbers(at, may_fail=False)
        file.ledger.add(table, [at])
    prior = entry.prior and {key: each.law() for key, each in entry.prior.items()}
    measured = Measured(values, entry.family, prior=prior or None)
    measured.law()
    return measured
