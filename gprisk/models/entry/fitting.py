"""`fit`: from runs to a model, with no tuning."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from gpytorch.kernels import Kernel

from gprisk.errors import InputError, check_choice
from gprisk.models.categories.reading import named_categories, with_codes
from gprisk.models.core.kinds import KINDS
from gprisk.models.core.profiles import KERNELS
from gprisk.models.core.trends import TrendChoice
from gprisk.models.discovery.studies import OUTLIERS, Discovery
from gprisk.models.entry.grouping import fit_groups
from gprisk.models.entry.options import NOISES, censors_of, noises_of, responses_of
from gprisk.models.large.solving import SOLVERS
from gprisk.models.piecewise.model import fitted, with_levels
from gprisk.models.process.checks import check_names, check_shapes
from gprisk.models.process.fitting import Fitter, Observed
from gprisk.models.process.model import StudentProcess
from gprisk.models.search.choices import OPTIONS, Choices
from gprisk.numerics.arguments import as_tensor, check_seed, column_names, find_column
from gprisk.numerics.devices import find_device
from gprisk.numerics.memory import within_memory
from gprisk.numerics.progress import Progress, reported
from gprisk.numerics.remote import as_executor

CHOICES = {
    "kernel": ("auto", *KERNELS),
    "trend": ("constant", "linear", "quadratic"),
    "noise": NOISES,
    "censor": ("auto",),
    "coupling": ("auto", "independent", "joint"),
    "field": tuple(KINDS),
    "outliers": OUTLIERS,
    "solver": SOLVERS,
    **OPTIONS,
}


def fit(
    X: Any,
    Y: Any,
    *,
    kernel: str | Kernel = "auto",
    trend: TrendChoice = "constant",
    noise: Any = "auto",
    field: str = "student",
    hyperparameters: str = "auto",
    directions: str = "auto",
    transform: str = "auto",
    response: str | Mapping[int | str, str] = "auto",
    outliers: str = "auto",
    censor: Any = "auto",
    coupling: str = "auto",
    categories: Any = None,
    solver: str = "auto",
    input_names: Sequence[str] | None = None,
    output_names: Sequence[str] | None = None,
    device: torch.device | str | None = None,
    seed: int = 0,
    executor: Any = None,
    by: Any = None,
    progress: Progress | bool | None = None,
) -> StudentProcess | Any:
    """Fit a field to each output. Data may be in any units.

    Leading axes make a batch of studies. One that cannot be fitted, such as one with a NaN, is
    marked in the model's `failed`, gives NaN, and spoils no other.

    Args:
        X: The runs' inputs, `(..., n, D)`, or a data frame.
        Y: Their outputs, `(n,)` or `(..., n, outputs)`, or a data frame. NaN means that a run
            gave no value for that output: see `Spec` for what that does to a risk.
        kernel: "matern12", "matern32", "matern52", "rbf", "gamma_exponential",
            "rational_quadratic", or "auto" for the best of them. A GPyTorch kernel is copied,
            and sees standardised inputs.
        trend: "constant", "linear", "quadratic", a list of the inputs that it is linear in,
            or a function from `(k, D)` points to `(k, p)` basis values.
        noise: "constant" fits normal noise of one size. "varying" also learns how its size varies
            with the inputs, and its skew and its tails. "auto" weighs the two by their evidence.
            Otherwise known *standard deviations*: one number (0 for none), one for each output,
            one for each run, or an array shaped like Y. A mapping gives it for some outputs.
        field: "student"; "gaussian", with an unknown mean; or "simple", with a plug-in mean.
        hyperparameters: "mode" takes the best ones. "average" mixes 32 draws of the kernel, its
            length scales and the nugget. "auto" mixes 8 while the runs are few for the dimension.
        directions: "axes" gives each input a length scale. "learned" adds one or two oblique
            directions. "auto" adds them where the runs support them.
        transform: "none"; "log" or "boxcox", for positive outputs; or "auto", which takes a
            shifted Box-Cox transform where the runs support it. Limits and predictions stay
            in the user's units.
        response: "auto" looks for kinks, jumps, plateaus and pass/fail outputs, and weighs them
            against a smooth response by their evidence. "smooth" looks for none, "piecewise"
            insists on the likeliest kink or jump, and "binary" takes an output of two values for
            a flag. A mapping gives the choice for some outputs, by name or index.
        outliers: "auto" sets aside sentinels such as −999, and gross outliers, unless they may be
            real. "keep" takes every value for real.
        censor: `(floor, ceiling)`, with None for an open end: a value at an end says only that the
            signal lay beyond it. "auto" takes ties at the ends of a noisy output so, and None
            takes every value as it stands. A mapping gives the choice for some outputs.
        coupling: "joint" learns how the outputs' noise and errors are correlated, and lets more
            than 24 outputs share kernels. "independent" does neither. "auto" is "joint", but
            leaves out any correlation that the runs do not clearly show.
        categories: The inputs that have no order, by name or index. A data frame's text columns
            are such inputs anyway. The kernel learns how alike their levels are. A mapping gives,
            for each, the labels that its codes 0, 1, … stand for, or None.
        solver: "exact" takes up to 5,000 runs. "local" takes up to a million, in time near linear
            in them, and is exact up to 2,000. "auto" is local for one study of more than 2,000.
        input_names: Names of X's columns. They pick the columns of a data frame.
        output_names: The same for Y.
        device: Where to compute; by default, where X is.
        seed: Decides the draws, and the subsets on which a fit to many runs starts.
        executor: A `concurrent.futures` executor or a Dask client, for groups, or a batch's chunks.
        by: A label for each run, or the name of a data frame's column that holds them, or several
            names. The result is then a `GroupedProcess`, with a model for each group of any size.
        progress: By default, a long fit draws bars on a terminal or in a notebook. False draws
            none. A function is called instead, with the work done and the work in all: of the
            groups, or else of each stage in turn.
    """
    options: dict[str, Any] = {
        "kernel": kernel,
        "trend": trend,
        "noise": noise,
        "field": field,
        "hyperparameters": hyperparameters,
        "directions": directions,
        "transform": transform,
        "response": response,
        "outliers": outliers,
        "censor": censor,
        "coupling": coupling,
        "categories": categories,
        "solver": solver,
        "device": device,
        "executor": executor,
    }
    options |= {"input_names": input_names, "output_names": output_names}
    options |= {"seed": seed, "progress": progress}
    if by is not None:
        return fit_groups(X, Y, by, options, _prepared, fit)
    return refit(X, Y, None, **options)[0]


def check_fit_options(options: Mapping[str, Any] | None) -> dict[str, Any]:
    """Return `options`, if `fit` takes them. Faults that need no data to be seen are raised now."""
    options = dict(options or {})
    for name, value in options.items():
        check_choice("fit_options", name, (x for x in fit.__kwdefaults__ or () if x != "by"))
        if name in CHOICES and isinstance(value, str):
            check_choice(name, value, CHOICES[name])
    find_device(options.get("device"))
    return options


def refit(X: Any, Y: Any, warm_start: Any, **given: Any) -> tuple[StudentProcess, Any]:
    """Run `fit` from a warm start, or from None. Return the model and the next warm start."""
    with reported("Fitting", given.get("progress")) as report:
        found = within_memory(lambda: fitted(*_prepared(X, Y, given), warm_start))
        report(1, 1)
    return found


def unfitted(X: Any, Y: Any, **given: Any) -> StudentProcess:
    """Return the process that `fit` would start from. It refuses what `fit` would, at no cost."""
    observed, discovery = _prepared(X, Y, given)
    return with_levels(discovery, observed).fitter.unfitted(observed).eval()


def _prepared(X: Any, Y: Any, given: Mapping[str, Any]) -> tuple[Observed, Discovery]:
    """Check the arguments of `fit`, and return the runs and what is to be done with them."""
    options = (fit.__kwdefaults__ or {}) | check_fit_options(given)
    kernel, trend, noise, field = (options[name] for name in ("kernel", "trend", "noise", "field"))
    check_choice("field", field, KINDS)
    check_choice("coupling", options["coupling"], CHOICES["coupling"])
    check_choice("outliers", options["outliers"], OUTLIERS)
    check_choice("solver", options["solver"], SOLVERS)
    if not isinstance(kernel, Kernel):
        check_choice("kernel", kernel, ("auto", *KERNELS))
    seed = check_seed(options["seed"])
    input_names, output_names = (
        _names(X, options["input_names"]),
        _names(Y, options["output_names"]),
    )
    X, labels = with_codes(X, input_names, options["categories"])
    inputs = as_tensor(X, "X", names=input_names, device=find_device(options["device"])).detach()
    outputs = as_tensor(Y, "Y", names=output_names, device=inputs.device).detach()
    flat = outputs.dim() == 1
    if inputs.dim() > 2 and outputs.shape == inputs.shape[:-1]:
        flat, outputs = True, outputs[..., None]
    inputs, outputs = (data[:, None] if data.dim() == 1 else data for data in (inputs, outputs))
    check_shapes(inputs, outputs)
    input_names = check_names("input_names", input_names, inputs.shape[-1])
    output_names = check_names("output_names", output_names, outputs.shape[-1])
    count = inputs.shape[-1]
    categories = named_categories("categories", options["categories"], input_names, count, labels)
    if isinstance(trend, list | tuple):
        trend = [find_column("trend", key, input_names, count) for key in trend]
        for each in (x for x in categories.each if x.column in trend):
            raise InputError(f"trend: input {each.name!r} has no order, so no slope. Leave it out.")
    responses = responses_of(options["response"], output_names, outputs.shape[-1])
    shared = responses[0] if len(set(responses)) == 1 else "auto"
    fitter = Fitter(
        Choices.of(kernel, **{key: options[key] for key in OPTIONS} | {"response": shared}),
        kernel if isinstance(kernel, Kernel) else None,
        *(trend, field, seed, as_executor(options["executor"]), input_names, output_names, flat),
        categories=categories,
    )
    noises, variances = noises_of(noise, output_names, outputs)
    censors = censors_of(options["censor"], output_names, outputs)
    discovery = Discovery(
        fitter,
        responses,
        options["outliers"],
        noises,
        censors,
        options["coupling"],
        options["solver"],
    )
    return Observed(inputs, outputs, variances), discovery


def _names(data: Any, names: Sequence[str] | None) -> Sequence[str] | None:
    """Return the names that are given, or else those of the data's columns."""
    return (
        [names] if isinstance(names, str) else column_names(data) if names is None else list(names)
    )
