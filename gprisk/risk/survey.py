"""A setting with its points and its screened judge: what every sweep starts from."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from gprisk.numerics.draws import Draws
from gprisk.numerics.sobol import Sobol
from gprisk.risk.caveats import caveats, sampling_caveats
from gprisk.risk.distribution import RiskDistribution
from gprisk.risk.estimate import tolerance_weights
from gprisk.risk.membership import Judge
from gprisk.risk.path_judge import PathJudge
from gprisk.risk.points import PlainPoints, WeightedPoints
from gprisk.risk.rare import find_proposal
from gprisk.risk.setting import Setting
from gprisk.risk.sweep import Progress, block_size, sweep
from gprisk.risk.tally import Tally

FIRST_SAMPLES, MOST_SAMPLES = 2**15, 2**23
PRECISION = 0.005
"""Sampling ends once its noise is this small a share of the risk, however sure the model is."""

MOST_UNDECIDED = 2**18
"""Sampling ends too before paths would be evaluated at more points than this."""

PILOT = 2048
TOLERANCE = 1e-10
"""The most that screening may change any plain point's M: a tenth of the least possible risk."""


@dataclass(frozen=True)
class Survey:
    setting: Setting
    source: PlainPoints | WeightedPoints
    judge: Judge

    @classmethod
    def plain(cls, setting: Setting, seed: int, *, screened: bool = True) -> Self:
        source = PlainPoints(setting.inputs, Sobol(len(setting.inputs.names), seed, setting.device))
        judge = setting.judge()
        if screened:
            judge = judge.screened(TOLERANCE, setting.arranged(source.block(0, PILOT).values))
        return cls(setting, source, judge)

    @classmethod
    def weighted(cls, setting: Setting, seed: int) -> Self:
        """Return the survey by importance sampling, with the screening scaled to its risk."""
        inputs, judge = setting.inputs, setting.judge()
        proposal = find_proposal(
            judge,
            lambda scores: setting.arranged(inputs.from_normal(scores)),
            len(inputs.names),
            Draws(seed, "proposal", setting.device),
        )
        source = WeightedPoints(inputs, proposal, seed)
        pilot = source.block(0, PILOT)
        points = setting.arranged(pilot.values)
        risk = float((judge(points).probability[0] * pilot.weights_or_ones()).mean())
        return cls(setting, source, judge.screened(min(TOLERANCE, 1e-6 * risk + 1e-30), points))

    @cached_property
    def noise_doubt(self) -> np.ndarray:
        return self.judge.noise_doubt()

    def tally(
        self, span: range, paths: PathJudge | None = None, progress: Progress | None = None
    ) -> Tally:
        block = block_size(self.setting.device, self.setting.width)
        return sweep(partial(self._summarise, paths), span, block, progress)

    def _summarise(self, paths: PathJudge | None, start: int, count: int) -> Tally:
        block = self.source.block(start, count)
        return Tally.of(
            paths or self.judge, self.setting.arranged(block.values), block.weights, start
        )

    def shortfall(self, tally: Tally, cells: np.ndarray) -> float:
        return tally.estimates(cells, self.noise_doubt)[0][0].shortfall(PRECISION)

    def settled(
        self, tally: Tally, cells: np.ndarray, paths: PathJudge | None, progress: Progress | None
    ) -> Tally:
        """Add points to `tally` until their noise no longer matters, or a cap is reached."""
        while (factor := self.shortfall(tally, cells)) > 1:
            room = min(MOST_SAMPLES / tally.points, MOST_UNDECIDED / max(tally.undecided, 1), 16)
            if room < 2:
                break
            doublings = min(math.ceil(math.log2(factor)), int(math.log2(room)))
            tally += self.tally(range(tally.points, tally.points << doublings), paths, progress)
        return tally

    def distribution(self, tally: Tally, cells: np.ndarray | None = None) -> RiskDistribution:
        """Return the risk, with its warnings kept but not yet issued."""
        rows = tally.estimates(
            tolerance_weights(None) if cells is None else cells, self.noise_doubt
        )
        noise = self.setting.noise_treatment()
        joint, *others = (RiskDistribution(*row, self.setting.device, noise=noise) for row in rows)
        doubts = (*caveats(self.setting), *sampling_caveats(joint))
        worst_case = others[0] if others else None
        return replace(joint, _worst_case=worst_case, _specs=tuple(others[1:]), warnings=doubts)
