"""`risk_curve`: POD and fragility curves (Iooss and Le Gratiet, §3)."""

from typing import Any

import numpy as np

from gprisk.errors import warn
from gprisk.numerics.arguments import check_count, check_seed
from gprisk.numerics.sobol import MAX_POINTS
from gprisk.risk.caveats import caveats, predictive_caveats
from gprisk.risk.classic import ClassicFit, classic_fit
from gprisk.risk.curve_result import RiskCurve
from gprisk.risk.responses import Surrogate
from gprisk.risk.scan import along_grid, as_grid, beyond_the_runs, scan
from gprisk.risk.setting import Setting
from gprisk.risk.sweep import Progress

USUAL_SAMPLES = 2**13


def risk_curve(
    model: Any,
    inputs: Any,
    specs: Any,
    *,
    along: int | str,
    grid: Any,
    samples: int | None = None,
    paths: int | None = None,
    sampler: str = "auto",
    noise: bool | None = None,
    seed: int = 0,
    progress: Progress | None = None,
) -> RiskCurve:
    """Return the probability that a spec is broken, as a function of the input `along`.

    For a probability of detection, a part "fails" when it is detected: give
    `Spec(upper=threshold)`. The mean curve is the paper's equation 6, with the Student law.

    Args:
        model: A fitted model, or a cheap exact function.
        inputs: The laws of the other inputs, or None if there are none. A law for `along` is
            ignored, and may be left out when the model has names.
        specs: One `Spec` or several.
        along: The input's name or index.
        grid: Its values, in order.
        samples: Points of the other inputs, the same at each abscissa; 8,192 by default.
        paths: Posterior paths, for the model's error; 1,000 by default.
        sampler: "plain", "rare", or "auto" to change at abscissae with too few failures.
        noise: Whether the outputs' noise counts, as in `failure_risk`.
        seed: Decides the points and the paths.
        progress: Called with the abscissae done, and their number.
    """
    setting, seed = Setting.of(model, inputs, specs, noise, held=[along]), check_seed(seed)
    setting.check_single("A risk curve")
    grid = as_grid(grid, setting.device)
    usual = max((setting.response.most_path_points or USUAL_SAMPLES * len(grid)) // len(grid), 1)
    samples = check_count("samples", usual if samples is None else samples, most=MAX_POINTS)
    samples = samples if setting.varies else 1
    by_paths = setting.response.path_judge(setting.response.judge(), paths, seed)

    means, sizes, curves = [], [], []
    for survey in scan(along_grid(setting, grid), sampler, samples, seed):
        tally = survey.with_paths(by_paths).tally(range(samples))
        estimate = survey.estimates(tally)[0][1]
        means.append(float(estimate.share()))
        sizes.append(estimate.effective_samples() if setting.varies else np.inf)
        curves.append(means[-1:] if tally.by_path is None else tally.path_risks())
        if progress is not None:
            progress(len(means), len(grid))
    return RiskCurve(
        along=next(iter(setting.held)),
        grid=grid,
        mean=grid.new_tensor(means),
        classic=_classic(setting),
        samples=samples,
        noise=setting.response.noise_treatment(),
        warnings=warn(
            [
                *caveats(setting),
                *beyond_the_runs(setting, dict.fromkeys(setting.held, grid)),
                *predictive_caveats(setting, "The curve"),
            ]
        ),
        _paths=np.array(curves).T,
        _sizes=np.array(sizes),
    )


def _classic(setting: Setting) -> ClassicFit | None:
    spec, *others = setting.specs
    if others or len(spec.limits()) > 1 or not isinstance(setting.response, Surrogate):
        return None
    sizes, outputs = (
        setting.runs_of(*setting.held),
        setting.model.train_Y[:, setting.sets[0].output],
    )
    return classic_fit(
        sizes.cpu().numpy(),
        outputs.cpu().numpy(),
        float(spec.limits()[0]),
        fails_above=spec.lower is None,
    )
