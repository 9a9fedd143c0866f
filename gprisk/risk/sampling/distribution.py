"""The distribution of the failure risk (Oger et al. 2015, §3)."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from importlib import import_module
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
import torch
from scipy import special
from torch import Tensor

from gprisk.caveats import Caveat, WithWarnings, warnings_record
from gprisk.errors import InputError
from gprisk.losses import Loss, best_estimate
from gprisk.numerics.arguments import as_tensor, check_count, check_level
from gprisk.numerics.beta_mixture import BetaMixture
from gprisk.risk.rare.regions import FailureRegion
from gprisk.risk.sampling.estimate import ROUGH, Estimate, RowEstimate
from gprisk.studies import Places

Figure = Any
"""A float, or a tensor with an entry for each study of a batch."""

UNDECIDED = 0.05
"""A point is undecidable while its failure probability is between this and 1 minus this."""


class Shares(NamedTuple):
    """The shares of parts that are good, bad or undecidable (Oger et al.'s deficiency risk)."""

    good: Figure
    bad: Figure
    undecidable: Figure


class Beside(Protocol):
    """The risks beside that of a system of several specs."""

    @property
    def specs(self) -> tuple["RiskDistribution", ...]: ...

    @property
    def worst_case(self) -> "RiskDistribution | None": ...


@dataclass(frozen=True)
class BesideOneStudy:
    """The risks beside the system's, in one study of a batch."""

    batch: Beside
    place: int  # in the flattened batch

    @property
    def specs(self) -> tuple["RiskDistribution", ...]:
        return tuple(each._of_study(self.place) for each in self.batch.specs)

    @property
    def worst_case(self) -> "RiskDistribution | None":
        return self.batch.worst_case and self.batch.worst_case._of_study(self.place)


@dataclass(frozen=True, repr=False, eq=False)
class RiskDistribution(WithWarnings):
    """What is known about the share of parts that fail: a mixture of Beta distributions.

    For a batch, each figure is a tensor with an entry for each study, `risk[label]` is one study's
    result, and `to_frame` gives a row for each.

    Attributes:
        noise: Whether the outputs' noise was "counted" in the risk or "excluded", or "none".
        regions: After rare-event sampling, each failure region and its most probable point.
        per_corner: The risk at each corner by itself, with its own `per_spec`. It is empty if
            there are none. Otherwise this result is the share of parts that fail at any corner.
        warnings: Reasons to distrust the result. `warning_codes` has a stable name for each.
    """

    _row: RowEstimate
    _device: torch.device
    _beside: Beside | None = None
    noise: str = "none"
    warnings: tuple[Caveat, ...] = ()
    regions: tuple[FailureRegion, ...] = ()
    per_corner: Mapping[str, "RiskDistribution"] = field(default_factory=dict, kw_only=True)

    @classmethod
    def from_count(cls, failures: int, runs: int) -> Self:
        """Return the brute-force estimate Beta(failures + 1, runs − failures + 1)."""
        runs = check_count("runs", runs)
        failures = check_count("failures", failures, least=0, most=runs)
        estimate = Estimate.from_count(np.array(float(failures)), runs)
        return cls(RowEstimate(estimate, estimate), torch.device("cpu"))

    @property
    def mean(self) -> Figure:
        """The expected risk, which is the usual estimate."""
        return self._figure(self._mixture.mean())

    @property
    def std(self) -> Figure:
        """The standard deviation of the risk's distribution."""
        return self._figure(self._mixture.std())

    @cached_property
    def median(self) -> Figure:
        """The value that the risk is as likely to lie above as below."""
        return self.quantile(0.5)

    def interval(self, level: float = 0.9, *, shortest: bool = False) -> tuple[Figure, Figure]:
        """Return the equal-tailed, or the shortest, interval that holds the risk at `level`."""
        level = check_level("level", level)
        if shortest:
            low, high = self._mixture.shortest(level)
        elif level in self._intervals:
            low, high = self._intervals[level]
        else:
            tails = np.reshape([1 - level, 1 + level], (2, *[1] * (self._mixture.a.ndim - 1))) / 2
            low, high = self._intervals[level] = self._mixture.quantile(tails)
        return self._figure(low), self._figure(high)

    def quantile(self, probability: Any) -> Figure:
        """Return the value that the risk stays below with this probability."""
        return self._figure(self._mixture.quantile(_probabilities("probability", probability)))

    def cdf(self, risk: Any) -> Figure:
        """Return the probability that the risk is at most this."""
        return self._figure(self._mixture.cdf(as_tensor(risk, "risk").detach().cpu().numpy()))

    def pdf(self, risk: Any) -> Figure:
        """Return the density of the risk's distribution at these values."""
        return self._figure(self._mixture.pdf(as_tensor(risk, "risk").detach().cpu().numpy()))

    def decide(self, loss: Loss) -> Figure:
        """Return the estimate of the risk with the least expected loss: see `gprisk.losses`."""
        return self._figure(best_estimate(self._mixture, loss))

    def at(self, alpha: float) -> "RiskDistribution":
        """Return the risk for someone who rejects a part whose failure probability exceeds α."""
        probit = float(special.ndtri(_probabilities("alpha", alpha)))
        estimate = self._row.pointwise.at(probit)
        return RiskDistribution(RowEstimate(estimate, estimate), self._device, noise=self.noise)

    @property
    def per_spec(self) -> tuple["RiskDistribution", ...]:
        """The risk of breaking each spec, in their order."""
        return (self._beside and self._beside.specs) or (self,)

    @property
    def worst_corner(self) -> str | None:
        """The corner with the highest mean risk, if there are any; over a batch, on average."""
        means = {name: np.nanmean(x._row.asked.share()) for name, x in self.per_corner.items()}
        return max(means, key=means.__getitem__, default=None)

    @property
    def worst_case(self) -> "RiskDistribution":
        """The union bound, which holds however the outputs' errors depend on each other."""
        return (self._beside and self._beside.worst_case) or self

    @property
    def shares(self) -> Shares:
        """The shares of parts that the model is 95% sure are good, or bad, and the rest."""
        probit = special.ndtri(UNDECIDED)
        maybe, surely = self._row.pointwise.share_at(probit), self._row.pointwise.share_at(-probit)
        return Shares(*(self._figure(share) for share in (1 - maybe, surely, maybe - surely)))

    @property
    def plug_in(self) -> Figure:
        """The excursion volume of the predictor m(x) itself (Vazquez and Piera-Martinez)."""
        return self._figure(self._row.asked.plug_in)

    @property
    def samples(self) -> int:
        """The number of points over which the risk was integrated."""
        return self._row.asked.samples

    @property
    def model_std(self) -> Figure:
        """The part of `std` that more runs would remove."""
        return self._figure(self._row.asked.model_std())

    @property
    def sampling_std(self) -> Figure:
        """The error of `mean` from the finite number of points, which more samples would remove.

        With `law="paths"`, the finite number of paths adds an error of about `model_std / √paths`.
        """
        return self._figure(self._row.asked.sampling_std())

    @property
    def inputs_std(self) -> Figure:
        """The part of `std` that more measurements of the inputs would remove."""
        added = self._row.whole.model_std() ** 2 - self._row.asked.model_std() ** 2
        return self._figure(np.maximum(added, 0) ** 0.5)

    @property
    def sampler(self) -> str:
        """How the points were drawn: "plain" or "rare"."""
        return self._row.pointwise.sampler

    @property
    def needs_samples(self) -> bool:
        """Whether sampling noise shapes the interval, and exceeds 2% of the risk."""
        return self._row.whole.shortfall(ROUGH) > 1

    @cached_property
    def labels(self) -> tuple[Hashable, ...]:
        """The labels of a batch's groups, or else its studies' positions. One study has none."""
        return tuple(positions(np.ones(self._shape, bool))) if self._shape else ()

    def __getitem__(self, key: Any) -> "RiskDistribution":
        """Return one study's result by its label, or by its position unless labels are numbers."""
        if not self._shape:
            raise InputError(f"risk[{key!r}]: this result is of one study. Use it as it is.")
        if len(self._shape) > 1 and not isinstance(key, tuple):
            raise InputError(f"risk[{key!r}]: give a position on each of the axes {self._shape}.")
        return self._of_study(self._places.of(key))

    def __contains__(self, label: Any) -> bool:
        return label in self._places

    def __len__(self) -> int:
        if not self._shape:
            raise TypeError("The risk of one study has no length.")
        return len(self.labels)

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator["RiskDistribution"]:
        """Go through the results of a batch's studies, in the order of `labels`."""
        if not self._shape:
            raise TypeError("The risk of one study is not iterable.")
        return map(self._of_study, range(len(self.labels)))

    def to_frame(self, level: float = 0.9) -> Any:
        """Return a pandas data frame with a row for each study, under its label.

        `lower` and `upper` are the ends of the interval at `level`, and `warning_codes` those of
        the study's own warnings.
        """
        try:
            pandas = import_module("pandas")
        except ImportError:
            raise InputError("to_frame needs pandas. Install it, or use to_dict.") from None
        figures = {name: getattr(self, name) for name in ("mean", "median", "std")}
        figures["lower"], figures["upper"] = self.interval(level)
        figures |= {name: getattr(self, name) for name in ("model_std", "sampling_std", "plug_in")}
        columns: dict[str, Any] = {
            name: x.cpu().numpy().ravel() if isinstance(x, Tensor) else [x]
            for name, x in figures.items()
        }
        columns["warning_codes"] = [own.warning_codes for own in (self if self._shape else [self])]
        return pandas.DataFrame(columns, pandas.Index(list(self.labels or [0])))

    def to_dict(self) -> dict[str, Any]:
        """Return the figures as plain numbers, lists and text, which JSON can hold."""

        def plain(value: Figure) -> Any:
            return value.tolist() if isinstance(value, Tensor) else value

        figures = {name: plain(getattr(self, name)) for name in ("mean", "median", "std")}
        if self.per_corner:
            figures["per_corner"] = {name: x.to_dict() for name, x in self.per_corner.items()}
            figures["worst_corner"] = self.worst_corner
        return figures | {
            "level": 0.9,
            "interval": [plain(end) for end in self.interval(0.9)],
            "model_std": plain(self.model_std),
            "sampling_std": plain(self.sampling_std),
            "inputs_std": plain(self.inputs_std),
            "sampler": self.sampler,
            "regions": [region.to_dict() for region in self.regions],
            "plug_in": plain(self.plug_in),
            "samples": self.samples,
            "shares": {name: plain(share) for name, share in self.shares._asdict().items()},
            "noise": self.noise,
            **warnings_record(self.warnings),
        }

    def __repr__(self) -> str:
        if isinstance(self.mean, Tensor):
            low, high = np.nanmin(self._mixture.mean()), np.nanmax(self._mixture.mean())
            return (
                f"RiskDistribution(shape={tuple(self.mean.shape)}, means {low:.3g} to {high:.3g})"
            )
        low, high = self.interval(0.9)
        noted = " of sampling alone" if "sampling_only" in self.warning_codes else ""
        noted += f", worst corner {self.worst_corner}" if self.per_corner else ""
        noted += f", warnings={len(self.warnings)}" if self.warnings else ""
        return f"RiskDistribution(mean={self.mean:.4g}, 90% in [{low:.4g}, {high:.4g}]{noted})"

    @cached_property
    def _intervals(self) -> dict[float, np.ndarray]:
        """The equal-tailed intervals that have been asked for. A report asks for one many times."""
        return {}

    @cached_property
    def _places(self) -> Places:
        return Places(self.labels)

    @property
    def _shape(self) -> tuple[int, ...]:
        return self._row.asked.failures.shape[:-1]

    def _of_study(self, at: int) -> "RiskDistribution":
        """Return the result at this place of the flattened batch, with the warnings that apply."""
        place = tuple(map(int, np.unravel_index(at, self._shape)))
        return RiskDistribution(
            self._row.of_study(place),
            self._device,
            self._beside and BesideOneStudy(self._beside, at),
            self.noise,
            tuple(
                each
                for each in self.warnings
                if each.marks is None or np.broadcast_to(each.marks, self._shape)[place]
            ),
            per_corner={name: own._of_study(at) for name, own in self.per_corner.items()},
        )

    @cached_property
    def _mixture(self) -> BetaMixture:
        return self._row.whole.mixture()

    def _figure(self, value: np.ndarray) -> Figure:
        return torch.tensor(value, device=self._device) if np.ndim(value) else float(value)


def positions(marks: np.ndarray) -> list[Hashable]:
    """Return the position of each study that a mask marks: a number, or a tuple of several."""
    return [at[0] if len(at) == 1 else tuple(at) for at in np.argwhere(marks).tolist()]


def _probabilities(argument: str, value: Any) -> np.ndarray:
    values = as_tensor(value, argument).detach().cpu().numpy()
    if not ((values >= 0) & (values <= 1)).all():
        raise InputError(f"{argument} is {value}. Give a number from 0 to 1, such as 0.95.")
    return values
