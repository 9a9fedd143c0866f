"""`failure_risk`: from a model and the laws of its inputs to the distribution of the risk."""

from dataclasses import replace
from typing import Any

import numpy as np

from gprisk.errors import InputError, check_choice, warn
from gprisk.inputs import Inputs
from gprisk.numerics.arguments import check_count, check_seed
from gprisk.numerics.remote import as_executor
from gprisk.numerics.sobol import MAX_POINTS
from gprisk.risk.analyses.batches import batch_risk
from gprisk.risk.sampling.distribution import RiskDistribution
from gprisk.risk.sampling.estimate import tolerance_weights
from gprisk.risk.sampling.integrator import FIRST_SAMPLES, PILOT, PRECISION, SAMPLERS, Integrator
from gprisk.risk.sampling.problem import RiskProblem
from gprisk.risk.sampling.sweep import Progress, Workers
from gprisk.risk.sampling.tally import Tally

RARE = 0.02
"""Below this risk, "auto" tries importance sampling if plain points would have to grow much."""


def failure_risk(
    model: Any,
    inputs: Inputs,
    specs: Any,
    *,
    samples: int | None = None,
    sampler: str = "auto",
    law: str = "pointwise",
    paths: int | None = None,
    tolerance: Any = None,
    noise: bool | None = None,
    seed: int = 0,
    executor: Any = None,
    progress: Progress | None = None,
) -> RiskDistribution:
    """Return the distribution of the share of parts that break any spec (Oger et al. 2015, §3).

    Args:
        model: A fitted model, perhaps of a batch of studies. Or a cheap exact function, from an
            `(m, D)` NumPy array in the order of `inputs` to Y.
        inputs: The laws of its inputs, matched by name if the model has names.
        specs: One `Spec` or several. Limits may be tensors with an entry for each study.
        samples: How many points to judge. By default, sampling goes on until
            its noise no longer shapes the interval or is 0.5% of the risk, up to 8,388,608.
        sampler: "plain" takes the points of `inputs.sample`. "rare" takes weighted points near
            the failures. "auto" changes to it when plain points would see too few of them.
        law: "pointwise" is the paper's mixture over tolerances. "paths" is the law of the risk
            over posterior paths (its Appendix A.2), which has the same mean and is narrower.
        paths: How many paths the second law takes; 1,000 by default.
        tolerance: A SciPy law on 0 to 1 for the tolerance α, in place of the uniform one.
        noise: Whether the outputs' noise can fail a part. By default fitted noise does, and
            known noise, which is an error of measurement, does not.
        seed: Scrambles the points.
        executor: A `concurrent.futures` executor or a Dask client, to share out the work.
        progress: Called with the points done and the points aimed at, after each block.
    """
    problem = RiskProblem.of(model, inputs, specs, noise)
    if samples is not None:
        samples = check_count("samples", samples, most=MAX_POINTS)
    check_choice("law", law, ("pointwise", "paths"))
    if (law == "paths" and tolerance is not None) or (law != "paths" and paths is not None):
        raise InputError(
            'tolerance belongs to law="pointwise", and paths to law="paths". Leave it out.'
        )
    cells, seed = tolerance_weights(tolerance), check_seed(seed)
    check_choice("sampler", sampler, SAMPLERS)
    executor = as_executor(executor)
    workers = None if executor is None else Workers(executor, problem.device)
    if problem.studies:
        if law == "paths" or problem.inputs.measured:
            problem.check_single("Paths and measured inputs")
        risk = batch_risk(problem, samples, sampler, cells, seed, workers, progress)
    else:
        integrator = Integrator.plain(
            problem, seed, screened=samples is None or samples > 2 * PILOT
        )
        if law == "paths":
            integrator = integrator.with_paths(
                problem.response.path_judge(integrator.judge, paths, seed)
            )
            if problem.response.most_path_points:  # such paths remember their points, so stay here
                samples, workers = samples or problem.response.most_path_points, None
        if samples is None:
            integrator, tally = _first_look(integrator, sampler, cells)
            tally = integrator.settled(tally, cells, progress, workers)
        else:
            integrator = (
                integrator.suited(sampler, samples).with_paths(integrator.paths).with_law_draws()
            )
            tally = integrator.tally(range(samples), progress, workers)
        risk = replace(integrator.distribution(tally, cells), regions=integrator.regions())
    warn(risk.warnings)
    return risk


def _first_look(plain: Integrator, sampler: str, cells: np.ndarray) -> tuple[Integrator, Tally]:
    """Return the survey that suits the risk, and the tally of its first points."""
    tried = []
    if sampler != "rare":
        integrator = plain.with_law_draws()
        tally = integrator.tally(range(FIRST_SAMPLES))
        estimate = integrator.estimates(tally, cells)[0][0]
        risk = float(estimate.share())
        enough = estimate.shortfall(PRECISION) < 4 and risk * FIRST_SAMPLES > 100
        if sampler == "plain" or risk > RARE or enough:
            return integrator, tally
        tried.append((float(estimate.sampling_std()), integrator, tally))
    integrator = (
        Integrator.weighted(plain.problem, plain.seed).with_paths(plain.paths).with_law_draws()
    )
    tally = integrator.tally(range(FIRST_SAMPLES))
    tried.append(
        (float(integrator.estimates(tally, cells)[0][0].sampling_std()), integrator, tally)
    )
    return min(tried, key=lambda each: each[0])[1:]
