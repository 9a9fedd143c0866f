"""Which solver a fit takes, and the way of the local one through a table."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from gprisk.errors import InputError
from gprisk.models.core.trends import term_count
from gprisk.models.discovery.axes import Discovered, discovered
from gprisk.models.discovery.explanations import Column, Explanation
from gprisk.models.discovery.odd_runs import with_sentinels
from gprisk.models.discovery.studies import Discovery, Explained
from gprisk.models.discovery.values import is_binary
from gprisk.models.large import pilot
from gprisk.models.large.membership import likeliest, surprises
from gprisk.models.large.refining import Refiner
from gprisk.models.process.checks import MAX_RUNS, check_finite, check_positive
from gprisk.models.process.fitting import Observed
from gprisk.numerics.progress import counted

SOLVERS = ("auto", "exact", "local")

RUNS_PER_TERM = 2
"""The pilot needs so many runs for each term of the trend."""


def is_local(discovery: Discovery, X: Tensor) -> bool:
    """Whether `studies x n x D` runs get the local solver. Refuse those that neither one takes."""
    runs, solver = X.shape[-2], discovery.solver
    if X.dim() > 2 and (solver == "local" or runs > MAX_RUNS):
        raise InputError(
            f"X is a batch of studies of {runs:,} runs. A batch needs the exact solver, which "
            f"takes at most {MAX_RUNS:,}. Fit the studies one at a time, or as groups with by=."
        )
    if solver == "exact" and runs > MAX_RUNS:
        raise InputError(
            f'X has {runs:,} runs, and solver="exact" takes at most {MAX_RUNS:,}. Use "auto".'
        )
    if solver == "exact" or X.dim() > 2 or runs <= pilot.PILOT:
        return False
    terms = term_count(discovery.fitter.trend, X[: pilot.PILOT], [""] * X.shape[-1])
    most_terms = pilot.PILOT // RUNS_PER_TERM
    if solver == "auto" and runs <= MAX_RUNS:
        # The local solver keeps one draw of the hyperparameters.
        wants_draws = discovery.fitter.choices.hyperparameters == "average"
        most_runs = pilot.for_inputs(pilot.MOST_EXACT, X.shape[-1])
        return runs > most_runs and terms <= most_terms and not wants_draws
    if terms > most_terms:
        raise InputError(
            f"trend: it has {terms:,} terms, and the solver for large tables takes at most "
            f'{most_terms:,}. Use trend="constant", or list the inputs that it is linear in.'
        )
    return True


def discovered_locally(observed: Observed, discovery: Discovery, warm_start: Any) -> Discovered:
    """Return what `discovered` does. The smooth fit is the pilot's, but the study is whole."""
    check_finite("X", observed.X)
    check_finite("Y", observed.Y.where(~observed.Y.isnan(), 0))
    # The model holds the table, so the user's later changes to their tensors must not reach it.
    observed = observed._replace(X=observed.X.clone())
    written = discovery.within_ends(observed)
    real = discovery.without_sentinels(written)
    _check(real, discovery)
    rows, (smooth, found, warm_start) = _piloted(real, discovery, warm_start)
    placed = smooth.points(observed.X)

    @torch.no_grad()
    def refined(output: int) -> Explanation:
        explainer = discovery.explainer(output)
        whole, column = (Column.of(x._replace(X=placed), output) for x in (written, real))
        set_aside = found[0].values[:, output].isnan()
        refiner = Refiner(explainer.fitter, explainer.noise, column)
        own = refiner(found[0].responses[output], torch.isin(column.rows, rows[set_aside]))
        if len(whole.rows) == len(column.rows):
            return own
        return with_sentinels(whole, ~torch.isin(whole.rows, column.rows), own)

    count = smooth.num_outputs
    each = counted("Outputs", map(refined, range(count)), count)
    responses, findings = tuple(x.response for x in each), tuple(x.findings for x in each)
    study = Explained(written._replace(X=placed), responses, findings)
    if placed is not observed.X and not torch.equal(placed, observed.X):
        study = replace(study, given=observed.X)
    return Discovered(smooth, {0: study}, warm_start)


def _piloted(runs: Observed, discovery: Discovery, warm_start: Any) -> tuple[Tensor, Discovered]:
    """Return the rows of the pilot, and its fit. If other runs surprise it, it takes some in."""
    fitter = discovery.fitter
    columns = [category.column for category in fitter.categories.each]
    rows = pilot.pilot_rows(runs, pilot.PILOT, fitter.seed, columns)
    first = discovered(runs.rows(rows), discovery, warm_start, keep_all=True)
    if discovery.outliers == "keep" and set(discovery.responses) == {"smooth"}:
        return rows, first
    with torch.no_grad():
        placed = runs._replace(X=first.smooth.points(runs.X))
        each = enumerate(first.explained[0].responses)
        missed = [surprises(likeliest(x), Column.of(placed, output)) for output, x in each]
    missed = [x[~torch.isin(x, rows)] for x in missed]
    if not any(map(len, missed)):
        return rows, first
    rows = pilot.pilot_rows(runs, pilot.PILOT, fitter.seed, columns, missed)
    return rows, discovered(runs.rows(rows), discovery, warm_start, keep_all=True)


def _check(runs: Observed, discovery: Discovery) -> None:
    """Refuse now what the pilot's fit would, so that the message counts the rows of the table."""
    discovery.check_counts(runs)
    fitter = discovery.fitter
    if fitter.choices.transform in ("log", "boxcox"):
        columns = (y[None, ~y.isnan()] for y in runs.Y.unbind(-1))
        is_flag = torch.cat([is_binary(y, y.new_zeros(1, dtype=torch.bool)) for y in columns])
        check_positive(fitter.choices.transform, runs.Y.where(~is_flag, 1), fitter.output_names)
