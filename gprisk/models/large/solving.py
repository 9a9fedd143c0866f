"""Which solver a fit takes, and the way of the local one through a table."""

from dataclasses import replace
from typing import Any

import torch

from gprisk.errors import InputError
from gprisk.models.discovery.axes import Discovered, discovered
from gprisk.models.discovery.explanations import Column, Explanation
from gprisk.models.discovery.studies import Discovery, Explained
from gprisk.models.discovery.wild import with_sentinels
from gprisk.models.large import pilot
from gprisk.models.large.refining import Refiner
from gprisk.models.process.checks import MAX_RUNS, check_finite
from gprisk.models.process.fitting import Observed
from gprisk.numerics.progress import counted

SOLVERS = ("auto", "exact", "local")


def is_local(discovery: Discovery, X: torch.Tensor) -> bool:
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
    if solver != "auto" or X.dim() > 2:
        return solver == "local" and runs > pilot.PILOT
    # The local solver keeps one draw of the hyperparameters.
    wants_draws = discovery.fitter.choices.hyperparameters == "average"
    return runs > (MAX_RUNS if wants_draws else pilot.MOST_EXACT)


def discovered_locally(observed: Observed, discovery: Discovery, warm_start: Any) -> Discovered:
    """Return what `discovered` does. The smooth fit is the pilot's, but the study is whole."""
    check_finite("X", observed.X)
    check_finite("Y", observed.Y.where(~observed.Y.isnan(), 0))
    written = discovery.within_ends(observed)
    real, fitter = discovery.without_sentinels(written), discovery.fitter
    codes = observed.X[:, [category.column for category in fitter.categories.each]]
    rows = pilot.pilot_rows(real.Y, pilot.PILOT, fitter.seed, codes)
    smooth, found, warm_start = discovered(real.rows(rows), discovery, warm_start, keep_all=True)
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
