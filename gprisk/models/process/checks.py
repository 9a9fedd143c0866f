"""Checks on the runs that a model is given."""

from collections.abc import Sequence

from torch import Tensor

from gprisk.errors import InputError

MAX_RUNS, MAX_INPUTS = 5000, 2000
"""The exact algebra takes n² memory and n³ time."""

MAX_TABLE_RUNS = 1_000_000


def check_shapes(X: Tensor, Y: Tensor) -> None:
    """Refuse runs unless X is `... x n x D` and Y is `... x n x outputs`, within the limits."""
    if X.dim() < 2 or Y.dim() != X.dim() or X.shape[:-1] != Y.shape[:-1]:
        raise InputError(
            f"X has the shape {tuple(X.shape)} and Y has {tuple(Y.shape)}. "
            "Give one row for each run in both: X as (n, inputs), and Y as (n, outputs)."
        )
    if not X.shape[-1] or not Y.shape[-1]:
        raise InputError("X or Y has no columns. Give at least one input and one output.")
    if X.shape[-2] < 3:
        raise InputError(
            f"Too few runs: {X.shape[-2]} given, and a fit needs at least 3. Add runs."
        )
    if X.shape[-2] > MAX_TABLE_RUNS:
        raise InputError(
            f"X has {X.shape[-2]:,} runs, and a fit takes at most {MAX_TABLE_RUNS:,}. "
            "Fit a subset, and test on the rest."
        )
    check_input_count("X", X.shape[-1])


def check_input_count(holder: str, count: int) -> None:
    if count > MAX_INPUTS:
        raise InputError(
            f"{holder} has {count:,} inputs, and a fit takes at most {MAX_INPUTS:,}. Leave out "
            "those that a linear fit shows not to matter, or reduce them by principal components."
        )


def check_runs(X: Tensor, Y: Tensor, variances: Tensor | None) -> None:
    check_shapes(X, Y)
    if X.shape[-2] > MAX_RUNS:
        raise InputError(
            f"X has {X.shape[-2]:,} runs, and a StudentProcess takes at most {MAX_RUNS:,}. "
            "Use gprisk.fit, which has a solver for large tables."
        )
    check_finite("X", X)
    check_finite("Y", Y)
    if variances is not None:
        if variances.shape != Y.shape:
            raise InputError(
                f"train_Yvar has the shape {tuple(variances.shape)}. "
                f"Give one variance for each entry of Y, {tuple(Y.shape)}."
            )
        check_variances("train_Yvar", variances)


def check_finite(argument: str, values: Tensor) -> None:
    bad = ~values.isfinite()
    if bad.any():
        place = bad.nonzero()[0].tolist()
        raise InputError(
            f"{argument}{place} is {values[tuple(place)].item()}. "
            "Correct it, or leave out that row if its run failed."
        )


def check_positive(transform: str, Y: Tensor, names: Sequence[str] | None) -> None:
    """Refuse values, `... x n x outputs`, that are outside the domain of this `transform`."""
    if transform in ("log", "boxcox") and (Y <= 0).any():
        *_, run, output = place = (Y <= 0).nonzero()[0].tolist()
        name = f'"{names[output]}"' if names else output
        raise InputError(
            f'transform="{transform}" needs positive outputs, and output {name} is '
            f'{Y[tuple(place)]:g} in run {run + 1}. Use "auto", which may shift them.'
        )


def check_variances(argument: str, variances: Tensor) -> None:
    if not (variances.isfinite() & (variances >= 0)).all():
        raise InputError(f"{argument} has a negative or missing variance. Give 0 or more.")


def check_names(argument: str, names: Sequence[str] | None, count: int) -> tuple[str, ...] | None:
    """Return `names` as a tuple, if there is one distinct string for each column."""
    if names is None:
        return None
    names = (names,) if isinstance(names, str) else tuple(names)
    if (
        len(set(names)) != count
        or len(names) != count
        or not all(isinstance(n, str) for n in names)
    ):
        raise InputError(f"{argument} is {list(names)}. Give {count} different names, as text.")
    return names
