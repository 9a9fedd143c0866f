"""Reasons to distrust a result. Each is a sentence for people, with a code for programs."""

import warnings
from collections.abc import Iterable
from typing import Any, Literal, Self, TypeAlias

from gprisk.errors import ReliabilityWarning

Code: TypeAlias = Literal[
    # The model
    "leave_one_out",
    "not_converged",
    "constant_output",
    "too_few_runs",
    "poor_design",
    "wild_runs",
    "studies_not_fitted",
    "groups_not_fitted",
    # The runs, against the specs and the inputs
    "no_run_fails",
    "every_run_fails",
    "outside_the_runs",
    "grid_outside_the_runs",
    "constant_input",
    "runs_far_from_law",
    "correlated_runs",
    "unseen_level",
    "category_as_number",
    # The integration
    "needs_samples",
    "spec_unresolved",
    "search_stalled",
    "no_failure_found",
    "student_tails",
    "degenerate_weights",
    "law_outside_the_grid",
    "measured_laws_left_out",
    "measured_laws_rough",
    # The study and its files
    "failed_runs",
    "max_runs",
    "guessed_laws",
    "missing_table",
    "unnamed_columns",
    "skipped_rows",
    "doubtful_labels",
    "unknown_label",
    "suffix_read_as_milli",
    "simulator_changed",
    "noisy_simulator",
    "input_without_effect",
]
"""Codes are kept for good, and `docs/trust.md` explains each. The sentences may change."""


class Caveat(str):
    """The text of a warning, which also knows its `code`."""

    code: Code

    def __new__(cls, code: Code, text: str) -> Self:
        caveat = super().__new__(cls, text)
        caveat.code = code
        return caveat

    def __reduce__(self) -> tuple[Any, ...]:
        return Caveat, (self.code, str(self))


class WithWarnings:
    """A result that keeps its warnings."""

    warnings: tuple[Caveat, ...]

    @property
    def warning_codes(self) -> tuple[str, ...]:
        """A short stable name for each of `warnings`, in their order."""
        return tuple(caveat.code for caveat in self.warnings)


def warn(caveats: Iterable[Caveat]) -> tuple[Caveat, ...]:
    """Issue each distinct caveat as a `ReliabilityWarning`, and return them for the result."""
    distinct = tuple(dict.fromkeys(caveats))
    for caveat in distinct:
        warnings.warn(ReliabilityWarning(caveat), stacklevel=3)
    return distinct


def warnings_record(caveats: Iterable[Caveat]) -> dict[str, list[str]]:
    """Return the "warnings" and "warning_codes" entries of a result's JSON."""
    listed = list(caveats)
    return {"warnings": list(map(str, listed)), "warning_codes": [each.code for each in listed]}
