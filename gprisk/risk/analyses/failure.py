"""`failure_risk`: from a model and the laws of its inputs to the distribution of the risk."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from gprisk.caveats import warn
from gprisk.errors import InputError, check_choice
from gprisk.inputs import Inputs
from gprisk.models import GroupedProcess
from gprisk.numerics.arguments import MAX_PATHS, check_count
from gprisk.numerics.memory import within_memory
from gprisk.numerics.progress import Progress, with_progress
from gprisk.numerics.remote import as_executor, workers_of
from gprisk.numerics.sobol import MAX_POINTS
from gprisk.risk.analyses.batches import batch_risk, groups_risk
from gprisk.risk.events.problem import RiskProblem
from gprisk.risk.sampling.distribution import RiskDistribution
from gprisk.risk.sampling.histogram import tolerance_weights
from gprisk.risk.sampling.policy import Sampling, integrate
from gprisk.risk.sampling.results import risk_of_tally

USUAL_PATHS = 1000


@with_progress("Sampling")
def failure_risk(
    model: Any,
    inputs: Inputs,
    specs: Any,
    *,
    corners: Mapping[str, Mapping[str, Any]] | None = None,
    samples: int | None = None,
    sampler: str = "auto",
    law: str = "pointwise",
    paths: int | None = None,
    tolerance: Any = None,
    noise: bool | None = None,
    seed: int = 0,
    executor: Any = None,
    progress: Progress | bool | None = None,
) -> RiskDistribution:
    """Return the distribution of the share of parts that break any spec (Oger et al. 2015, §3).

    Args:
        model: A fitted model, perhaps of a batch or of groups. Or one that takes its columns
            in the order of `inputs`: a BoTorch model, a torch module, an object with `predict`, a
            cheap exact function from an `(m, D)` NumPy array to Y, or a list as an ensemble.
        inputs: The laws of its inputs, matched by name if the model has names.
        specs: One `Spec` or several, or an `AtLeast`. Limits may be tensors with an entry for
            each study.
        corners: A mapping from each corner's name to its settings, which are further inputs of the
            model. A part is good if it is good at every corner. A function gets the settings after
            the inputs, with text numbered as it first appears.
        samples: How many points to integrate over. By default, sampling goes on until its
            noise no longer shapes the interval or is 0.5% of the risk, up to 8,388,608.
        sampler: "plain" takes the points of `inputs.sample`. "rare" takes weighted points near
            the failures. "auto" changes to it when plain points would see too few of them.
        law: The distribution of the risk. "pointwise" is the paper's mixture over tolerances.
            "paths" is that over posterior paths (its Appendix A.2), which has the same mean and
            is narrower.
        paths: How many paths `law="paths"` takes; 1,000 by default.
        tolerance: A SciPy distribution on 0 to 1 for the tolerance α, in place of the uniform one.
        noise: Whether the outputs' noise can fail a part. By default fitted noise does, and
            known noise, which is an error of measurement, does not.
        seed: Scrambles the points.
        executor: A `concurrent.futures` executor or a Dask client, to share out the work.
        progress: By default, a long sweep draws a bar on a terminal or in a notebook. False draws
            none. A function is called instead, with the points or the studies done and aimed at.
    """
    if samples is not None:
        samples = check_count("samples", samples, most=MAX_POINTS)
    check_choice("law", law, ("pointwise", "paths"))
    if (law == "paths" and tolerance is not None) or (law != "paths" and paths is not None):
        raise InputError(
            'tolerance belongs to law="pointwise", and paths to law="paths". Leave it out.'
        )
    executor, count = as_executor(executor), 0
    if law == "paths":
        count = check_count("paths", USUAL_PATHS if paths is None else paths, most=MAX_PATHS)
    sampling = Sampling(seed, sampler, samples, paths=count, cells=tolerance_weights(tolerance))

    def risk_of(model: Any, specs: Any, progress: Progress | None = None) -> RiskDistribution:
        problem = RiskProblem.of(model, inputs, specs, noise, corners=corners)
        return within_memory(lambda: _risk(problem, replace(sampling, progress=progress), executor))

    report = progress if callable(progress) else None
    if isinstance(model, GroupedProcess):
        risk = groups_risk(model, specs, risk_of, report)
    else:
        risk = risk_of(model, specs, report)
    warn(risk.warnings)
    return risk


def _risk(problem: RiskProblem, sampling: Sampling, executor: Any) -> RiskDistribution:
    """Return the risk of one study or of a batch. Its warnings are kept, but not yet issued."""
    problem.check_varies()
    if sampling.paths and problem.model.path_budget:  # such paths remember their points
        samples, executor = sampling.samples or problem.model.path_budget, None
        sampling = replace(sampling, samples=samples)
    with workers_of(executor, problem.device) as workers:
        sampling = replace(sampling, workers=workers)
        if not problem.studies:
            return risk_of_tally(*integrate(problem, sampling), sampling)
        if sampling.paths or problem.inputs.measured:
            problem.check_single("Paths and measured inputs")
        return batch_risk(problem, sampling)
