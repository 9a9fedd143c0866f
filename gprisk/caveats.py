"""Reasons to distrust a result. Each is a sentence for people, with a code for programs."""

import inspect
import warnings
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any, Literal, Self, TypeAlias

from gprisk.errors import ReliabilityWarning
from gprisk.studies import shown_labels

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
    "sampling_only",
    "no_covariance",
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
    # The best design
    "no_feasible_design",
    "design_outside_the_runs",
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
    """The text of a warning, which also knows its `code`.

    In a batch, `marks` may be a mask of the studies that it is about. Once the text names them,
    `unnamed` is what it was before.
    """

    code: Code
    unnamed: str
    marks: Any = None

    def __new__(cls, code: Code, text: str) -> Self:
        caveat = super().__new__(cls, text)
        caveat.code, caveat.unnamed = code, str(text)
        return caveat

    def __reduce__(self) -> tuple[Any, ...]:
        return Caveat, (self.code, str(self)), vars(self)

    def about(self, marks: Any) -> "Caveat":
        """Return the same warning, about the studies that a NumPy mask marks."""
        caveat = Caveat(self.code, self)
        caveat.unnamed, caveat.marks = self.unnamed, marks
        return caveat

    def naming(self, labels: Sequence[Hashable], one: str, many: str) -> "Caveat":
        """Return the warning with these labels before it. `one` and `many` say what they label."""
        start = f"{one if len(labels) == 1 else many} {shown_labels(labels)}"
        caveat = Caveat(self.code, f"{start}: {self.unnamed}")
        caveat.unnamed, caveat.marks = self.unnamed, self.marks
        return caveat


class WithWarnings:
    """A result that keeps its warnings."""

    warnings: tuple[Caveat, ...]

    @property
    def warning_codes(self) -> tuple[str, ...]:
        """A short stable name for each of `warnings`, in their order."""
        return tuple(caveat.code for caveat in self.warnings)


def warn(caveats: Iterable[Caveat]) -> tuple[Caveat, ...]:
    """Issue each distinct caveat as a `ReliabilityWarning`, and return them for the result."""
    distinct, frame, level = tuple(dict.fromkeys(caveats)), inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("gprisk."):
        frame, level = frame.f_back, level + 1  # a warning points at the user's own line
    for caveat in distinct:
        warnings.warn(ReliabilityWarning(caveat), stacklevel=level)
    return distinct


def of_groups(
    found: Iterable[tuple[Hashable, Caveat]], most: int | None = None
) -> Iterator[Caveat]:
    """Yield the warnings of groups, given with their labels. Each names the groups that have it.

    Of one code, only the `most` first texts are given, and then one warning stands for the rest.
    """
    by_code: dict[Code, dict[str, list[Hashable]]] = {}
    for label, caveat in found:
        by_code.setdefault(caveat.code, {}).setdefault(caveat.unnamed, []).append(label)
    for code, texts in by_code.items():
        given = list(texts.items())[:most]
        if rest := [label for labels in list(texts.values())[len(given) :] for label in labels]:
            text = f'See risk[label].warnings for more warnings of the kind "{code}".'
            given.append((text, rest))
        for text, labels in given:
            yield Caveat(code, text).naming(list(dict.fromkeys(labels)), "Group", "Groups")


def warnings_record(caveats: Iterable[Caveat]) -> dict[str, list[str]]:
    """Return the "warnings" and "warning_codes" entries of a result's JSON."""
    listed = list(caveats)
    return {"warnings": list(map(str, listed)), "warning_codes": [each.code for each in listed]}
