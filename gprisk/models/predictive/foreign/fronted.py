"""A model behind a map of its points: a pipeline's first steps, or a member's own columns."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

from torch import Tensor

from gprisk.caveats import Caveat
from gprisk.labels import Labels
from gprisk.models.predictive.foreign.calling import Places
from gprisk.models.predictive.foreign.composite import check_member
from gprisk.models.predictive.plain import PlainModel
from gprisk.models.predictive.protocol import (
    Exceedance,
    Limits,
    PredictiveModel,
    ValuePaths,
    lacks_covariance,
)

Categories = Mapping[int, Sequence[str] | None]


class Fronted(PlainModel):
    """A member of a `Composite`. `front` maps `m x D` points with these `names` to its own.

    It shows no runs, since `front` may have no way back.
    """

    def __init__(
        self,
        inner: PredictiveModel,
        front: Callable[[Tensor], Tensor],
        names: Sequence[str],
        categories: Categories | None = None,
    ) -> None:
        check_member(inner)
        self.inner, self.front, self.categories = inner, front, categories or {}
        self.input_names, self.input_count = names, len(names)
        self.output_names, self.output_count = inner.output_names, inner.output_count
        self.device, self.components, self.coupling = inner.device, inner.components, inner.coupling
        self.path_budget, self.lacks_covariance = inner.path_budget, lacks_covariance(inner)
        self._last: tuple[Tensor, Tensor] | None = None

    def transform_inputs(self, points: Tensor) -> Tensor:
        """The last call is cached, as each output asks in turn."""
        last = self._last
        if last is None or last[0] is not points:
            last = self._last = points, self.inner.transform_inputs(self._own(points))
        return last[1]

    def error_correlations(self, points: Tensor) -> Tensor | None:
        return self.inner.error_correlations(points)

    def exceedance(self, output: int, limits: Limits) -> Exceedance:
        return self.inner.exceedance(output, limits)

    def value_paths(
        self, output: int, count: int, seed: int, *, noisy: bool = False, near: float | None = None
    ) -> ValuePaths:
        return self.inner.value_paths(output, count, seed, noisy=noisy, near=near)

    def caveats(self, points: Tensor) -> Iterator[Caveat]:
        return self.inner.caveats(self._own(points))

    def _own(self, points: Tensor) -> Tensor:
        return self.front(points.flatten(0, -2)).unflatten(0, points.shape[:-1])


def aligned(members: Sequence[PredictiveModel], places: Places) -> list[PredictiveModel]:
    """Return members that all take the same points, so that each acts as it would alone.

    If they differ in the order of their columns or in their codes for text, they all get those of
    the `places`. Members that have different columns are left for `Composite` to refuse.
    """
    ways = [(tuple(x.input_names or ()), dict(x.categories)) for x in members]
    if all(way == ways[0] for way in ways):
        return list(members)
    named = next((names for names, _ in ways if names), places.names)
    common = sorted(named, key=[*places.names, *named].index)
    return [_taking(member, common, places.labels) for member in members]


def _taking(member: PredictiveModel, common: list[str], labels: Labels) -> PredictiveModel:
    """Return the member as a model of the `common` columns, whose text has these `labels`."""
    names = list(member.input_names or common)
    if sorted(names) != sorted(common) or member.input_count != len(common):
        return member
    categories, codes = {}, {}
    for column, known in member.categories.items():
        name = names[column]
        categories[common.index(name)] = labels.get(name, known) if known else None
        if known and tuple(known) != tuple(labels.get(name, known)):
            own = Labels({name: known})
            codes[column] = [own.code(name, label) for label in labels[name]]
    if names == common and not codes:
        return member
    front = partial(_rearranged, [common.index(name) for name in names], codes)
    return Fronted(member, front, common, categories)


def _rearranged(columns: list[int], codes: Mapping[int, list[float]], points: Tensor) -> Tensor:
    points = points[:, columns]
    for column, own in codes.items():
        points[:, column] = points.new_tensor(own)[points[:, column].round().long()]
    return points
