"""A Student process of which some outputs jump, are flags, or lack values."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from os import PathLike
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from gprisk.models.core.marginals import Marginals
from gprisk.models.core.validation import Validation
from gprisk.models.discovery.axes import as_given, discovered
from gprisk.models.discovery.studies import Discovery, Explained
from gprisk.models.large.solving import discovered_locally, is_local
from gprisk.models.piecewise.codec import decode, encode
from gprisk.models.piecewise.joining import joined
from gprisk.models.piecewise.posterior import PiecewisePosterior, Place, ResponseSampler, of_study
from gprisk.models.process.batches import cut
from gprisk.models.process.checks import MAX_RUNS
from gprisk.models.process.description import with_names
from gprisk.models.process.fitting import Fitter, Observed
from gprisk.models.process.model import StudentProcess, copy_of
from gprisk.models.process.posterior import StudentPosterior
from gprisk.models.process.storage import check_points, packed, write
from gprisk.models.responses.components import Components
from gprisk.models.responses.scattered import ScatteredSurface
from gprisk.models.responses.tree import Response, left_out, main_surface, predicted
from gprisk.numerics.memory import within_memory
from gprisk.numerics.random_stream import RandomStream


class PiecewiseProcess(StudentProcess):
    """What `fit` returns when one smooth field for each output does not explain the runs.

    As a GPyTorch module it is still that smooth fit, to the runs that have every output: `train_X`,
    the kernel, `field` and fantasies are its own. Predictions, the posterior, paths and risks come
    from the responses in `explained`, which training does not change.
    """

    explained: Mapping[int, Explained]  # by the study's place in the flattened batch
    options: tuple[Any, ...]  # those of its `Discovery`
    run_names: Sequence[str] | None = None  # what warnings call one study's runs, if not "run 1"

    @classmethod
    def over(
        cls,
        smooth: StudentProcess,
        explained: Mapping[int, Explained],
        options: tuple[Any, ...],
    ) -> StudentProcess:
        """Return the model with these studies explained, or `smooth` itself if there are none."""
        if not explained:
            return smooth
        model = cls.__new__(cls)
        model.__setstate__(copy_of(smooth).__getstate__())
        model.explained, model.options = explained, options
        return model

    def part(self, studies: slice | int) -> StudentProcess:
        """Return the model of a slice of the flattened batch, or of one study."""
        smooth, places = cut(self._smooth(), studies), range(self.batch_shape.numel())[studies]
        kept = enumerate([places] if isinstance(places, int) else places)
        explained = {new: self.explained[old] for new, old in kept if old in self.explained}
        return self.over(smooth, explained, self.options)

    def predict(self, X: Any, *, noise: bool = False) -> Marginals:
        """Return the distribution of the response at each row of X; of a run if `noise`."""
        wants_gradient = isinstance(X, Tensor) and X.requires_grad
        with torch.set_grad_enabled(torch.is_grad_enabled() and wants_gradient):
            points = self.points(X)
            return within_memory(lambda: self._predicted(points, noise)).marginals(self._flat)

    def values(self) -> Tensor:
        """Return Y of all the runs, with NaN where one has no value, or a wild one."""
        if not self.batch_shape:
            return self.explained[0].values
        Y = self.train_Y.clone()
        for place, study in self._by_place().items():
            Y[place] = study.values
        return Y

    def checked_rows(self) -> Tensor:
        """Return the rising rows that `validate` checks: all, or else 5,000 drawn at random."""
        count = len(next(iter(self.explained.values())).observed.X)
        if count <= MAX_RUNS:
            return torch.arange(count, device=self.train_X.device)
        lots = RandomStream(0, "checked runs", self.train_X.device).uniform(count)
        return lots.argsort()[:MAX_RUNS].sort().values

    @torch.no_grad()
    def validate(self) -> Validation:
        """Return how well each run is predicted from the others. One without a value is skipped.

        Of a table with more than 5,000 runs, it checks the `checked_rows`.
        """
        X, placed, rows, smooth = self.train_X, self._runs(self.train_X), self.checked_rows(), None
        if self.batch_shape:
            dof, location, squared_scale = self.field().left_out()
            smooth = Components.of(self.field(), dof, self._blanked(location), squared_scale)
        else:
            X, placed = self.explained[0].runs.X[rows], self.explained[0].observed.X[rows]
        predicted = self._overlaid(smooth, placed, partial(left_out, rows=rows))
        predictions, Y = predicted.marginals(self._flat), self.values()[..., rows, :]
        return Validation(predictions, Y[..., 0] if self._flat else Y, X, self.output_names)

    def describe(self) -> list[dict[str, Any]]:
        """Return, for each output, what was found and the hyperparameters of its main surface."""
        described = super().describe()
        study = self.explained[0]
        for output, (response, found) in enumerate(
            zip(study.responses, study.findings, strict=True)
        ):
            main = main_surface(response)
            own: dict[str, Any] = FLAG if main is None else main.process.describe()[main.output]
            own = {key: self._of_inputs(key, value) for key, value in own.items()}
            own |= main.describe() if isinstance(main, ScatteredSurface) else {}
            records = [vars(each) | {"runs": list(each.runs)} for each in found]
            shared = {key: described[output][key] for key in ("log_inputs", "coupled_with")}
            described[output] = own | shared | {"findings": [*own["findings"], *records]}
        return with_names(described, self.input_names, self.output_names)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model to a file that `gprisk.load` opens without running any code."""
        header, tensors = packed(self)
        root, objects, leaves = encode((tuple(self.explained.items()), self.options))
        processes = {}
        for at, leaf in enumerate(leaves):
            if isinstance(leaf, Tensor):
                tensors[f"pieces/{at}"] = leaf
            else:
                processes[at], own = packed(leaf)
                tensors |= {f"pieces/{at}/{name}": tensor for name, tensor in own.items()}
        pieces = {"root": root, "objects": objects, "processes": processes}
        write(path, header | {"pieces": pieces}, tensors | {"pieces/check": self.check()})

    @torch.no_grad()
    def check(self) -> Tensor:
        """Return figures that depend on every piece and gate, which a loaded model must repeat."""
        found = self._predicted(check_points(self._runs(self.train_X)), noisy=True)
        return torch.stack([found.location, found.weights])

    def condition_on_observations(self, X: Tensor, Y: Tensor, noise: Tensor | None = None) -> Any:
        """Return the model fitted afresh with more runs. Fantasies are added to the smooth fit."""
        more = self._smooth().condition_on_observations(X, Y, noise)
        if more.batch_shape != self.batch_shape:
            return more
        known = self.train_X.shape[-2]
        runs = Observed(more.train_X, more.train_Y, more.train_Yvar)
        if not self.batch_shape:
            runs = self.explained[0].runs.joined(runs.rows(slice(known, None)))
        return fitted(runs, Discovery(Fitter.like(self), *self.options), None)[0]

    def set_train_data(
        self, inputs: Tensor | None = None, targets: Tensor | None = None, strict: bool = True
    ) -> None:
        """Replace the runs, as in GPyTorch, and explain them afresh."""
        super().set_train_data(inputs, targets, strict)
        runs = Observed(self._runs(self.train_X), self.train_Y, self.train_Yvar)
        discovery = Discovery(Fitter.like(self), *self.options)
        found = discovery.explained(runs, discovery.smooth(runs, None)[0], keep_all=True)
        self.explained = as_given(found, self.train_X)

    def _smooth(self) -> StudentProcess:
        """Return the smooth fit as a plain process, which shares this model's tensors."""
        smooth = StudentProcess.__new__(StudentProcess)
        state = self.__getstate__()
        smooth.__setstate__(
            {key: state[key] for key in state if key not in ("explained", "options")}
        )
        return smooth

    def _of_inputs(self, key: str, value: Any) -> Any:
        """Leave the sides of jumps out of an entry of a process's description."""
        count = self.train_X.shape[-1]
        if key == "leading_inputs":
            return [x for x in value if x in (self.input_names or ()) or x in range(count)]
        if key == "directions":
            return value and [direction[:count] for direction in value]
        return value[:count] if isinstance(value, list) and key != "findings" else value

    def _by_place(self) -> dict[Place, Explained]:
        shape = tuple(self.batch_shape)
        return {
            tuple(map(int, np.unravel_index(at, shape))) if shape else (): study
            for at, study in self.explained.items()
        }

    def _points_of(self, place: Place, points: Tensor) -> Tensor:
        """Return one study's points, out of those that broadcast with the batch."""
        shape = torch.broadcast_shapes(points.shape[:-2], self.batch_shape)
        return of_study(points.expand(*shape, -1, -1), place, 2)

    def _predicted(self, points: Tensor, noisy: bool) -> Components:
        smooth = None
        if self.batch_shape:
            field = self.field()
            location, squared_scale = field.predicted(points, noisy)
            smooth = Components.of(field, field.dof, self._blanked(location), squared_scale)
        return self._overlaid(smooth, points, partial(predicted, noisy=noisy))

    def _overlaid(
        self,
        smooth: Components | None,
        points: Tensor,
        of: Callable[[Response, Tensor], Components],
    ) -> Components:
        """Return `... x outputs x C x m` components: the explained studies', or else `smooth`."""
        own = {
            place: Components.stacked(
                [of(x, self._points_of(place, points)) for x in study.responses]
            )
            for place, study in self._by_place().items()
        }
        if smooth is None:
            return own[()]
        count = max(each.location.shape[-2] for each in [smooth, *own.values()])
        whole = smooth.padded(count)
        for place, each in own.items():
            for tensor, part in zip(whole, each.padded(count), strict=True):
                of_study(tensor, place, 3).copy_(part)
        return whole

    def _joint(self, points: Tensor, noise: bool | Tensor) -> StudentPosterior:
        def samplers(place: Place, study: Explained) -> list[ResponseSampler]:
            own = self._points_of(place, points)
            each: Any = [noise] * self.num_outputs
            if isinstance(noise, Tensor):
                variances = self._points_of(place, torch.atleast_2d(noise))
                each = variances.expand(*variances.shape[:-1], self.num_outputs).split(1, -1)
            return [
                ResponseSampler.at(x, own, y) for x, y in zip(study.responses, each, strict=True)
            ]

        def marginals() -> Marginals:
            if isinstance(noise, Tensor):
                variances = torch.atleast_2d(noise).to(points).mT[..., None, :]
                return self._predicted(points, False).with_variances(variances).marginals(False)
            return self._predicted(points, noise).marginals(False)

        own = {place: samplers(place, study) for place, study in self._by_place().items()}
        return PiecewisePosterior(super()._joint(points, noise), own, marginals)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        device = self.train_X.device
        if any(study.observed.X.device != device for study in self.explained.values()):
            root, objects, leaves = encode(tuple(self.explained.items()))
            moved = [copy.deepcopy(leaf).to(device) for leaf in leaves]
            self.explained = dict(decode(root, objects, moved.__getitem__))
        return self


FLAG: dict[str, Any] = {
    "kernel": "classifier",
    "length_scales": None,
    "directions": [],
    "noise_std": 0.0,
    "transform": None,
    "draws": 1,
    "shares_kernel": False,
    "categories": {},
    "findings": [],
}
"""The description of an output that has no surface."""


def fitted(observed: Observed, discovery: Discovery, warm_start: Any) -> tuple[StudentProcess, Any]:
    """Return the model of the runs, and the warm start for the next fit."""
    discovery = with_levels(discovery, observed)
    is_large = is_local(discovery, observed.X)
    search = discovered_locally if is_large else discovered
    smooth, explained, warm_start = search(observed, discovery, warm_start)
    model = PiecewiseProcess.over(smooth, explained, discovery.options)
    Y = model.train_Y
    if isinstance(model, PiecewiseProcess):
        Y = model.values()[..., model.checked_rows(), :]
    model = joined(model, Y, explained.get(0), observed, discovery)
    if is_large and len(observed.X) <= MAX_RUNS:
        _hold_all_runs(model, explained[0])
    return model, warm_start


def _hold_all_runs(model: StudentProcess, study: Explained) -> None:
    """Make a table that the exact solver could hold the module's own, in place of its pilot."""
    is_whole = ~study.values.isnan().any(-1)
    if is_whole.sum() > len(model.train_X):
        model.train_X, model.train_Y, model.train_Yvar = study.runs.rows(is_whole)


def with_levels(discovery: Discovery, observed: Observed) -> Discovery:
    """Return the discovery whose categories have the levels of these runs."""
    categories = discovery.fitter.categories.of_runs(observed.X)
    return replace(discovery, fitter=replace(discovery.fitter, categories=categories))
