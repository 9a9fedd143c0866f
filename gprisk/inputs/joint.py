"""The joint law of the inputs."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cached_property
from itertools import groupby
from types import MappingProxyType
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from gprisk.errors import InputError
from gprisk.inputs.copula import CorrelationError, check_correlation
from gprisk.inputs.design import WIDENING, design_scores, is_run_evenly
from gprisk.inputs.from_samples import fit_laws
from gprisk.inputs.margins import normal_from_uniform
from gprisk.inputs.measured import Measured
from gprisk.inputs.roles import Role
from gprisk.inputs.steps import Steps
from gprisk.labels import Labels
from gprisk.numerics.arguments import as_tensor, check_count, check_seed
from gprisk.numerics.devices import HOST, find_device
from gprisk.numerics.frames import coded, columns_of
from gprisk.numerics.linalg import whiten
from gprisk.numerics.sobol import Sobol

MAX_INPUTS, LONG_ARRAY = 2000, 40
MAX_VALUES = 2**30
"""The most numbers in one sample that is handed back whole: 8 GB. A sweep has no such limit."""


class Inputs:
    """The inputs' joint law, from a law for each name.

    A law is a frozen SciPy law, continuous or discrete; `Measured` values; a `Choice`; or a
    constant, which is a number or a text. Each has a column in X, where text has a code: its place
    among its `labels`.

    `correlation` is the matrix of a normal copula, in the order of `laws`: the correlation of
    the inputs' normal scores. Without it, they are independent.

    Example:
        Inputs({"r": stats.norm(4, 1), "cracks": stats.poisson(2), "vdd": 1.8})
    """

    def __init__(self, laws: Mapping[str, Any], *, correlation: Any = None) -> None:
        if not isinstance(laws, Mapping) or not laws or not all(isinstance(n, str) for n in laws):
            raise InputError(
                'inputs: give a mapping from names to laws, as {"r": stats.norm(4, 1)}.'
            )
        check_count("the number of inputs", len(laws), most=MAX_INPUTS)
        self._measured = {name: law for name, law in laws.items() if isinstance(law, Measured)}
        self._roles = _roles(laws)
        self._laws = {name: role.law for name, role in self._roles.items()}
        self._correlation = check_correlation(correlation, self.names)
        self._factors: dict[torch.device, Tensor] = {}
        for name, row in zip(
            laws, () if self._correlation is None else self._correlation, strict=False
        ):
            if self._roles[name].kind == "constant" and row.count_nonzero() > 1:
                raise CorrelationError(f'"{name}" is a constant. Give no correlation for it.')
            if name in self._measured and row.count_nonzero() > 1:
                raise CorrelationError(
                    f'"{name}" is given by measurements, whose uncertainty is carried only '
                    "for an independent input. Give its .law() instead, or no correlation for it."
                )

    @classmethod
    def from_samples(cls, table: Any) -> Self:
        """Fit a law to each column of a table of observed inputs, and a normal copula to them all.

        A column of one value is a constant, one of text or of a few repeated numbers is a
        `Choice`, and one of counts gets a discrete law. Any other gets the likeliest of the normal,
        lognormal, uniform, Gumbel and Weibull laws. Columns without names are called x1, x2, …
        """
        laws, correlation = fit_laws(table)
        return cls(laws, correlation=correlation)

    @property
    def names(self) -> list[str]:
        """The inputs' names, in the order of the columns of X."""
        return list(self._laws)

    @property
    def laws(self) -> Mapping[str, Any]:
        """Each input's distribution, by its name."""
        return MappingProxyType(self._laws)

    @property
    def roles(self) -> dict[str, str]:
        """What each input is: "continuous", "discrete", "category" or "constant"."""
        return {name: role.kind for name, role in self._roles.items()}

    @property
    def labels(self) -> Labels:
        """The labels of each input whose values are text."""
        return Labels({name: x.labels for name, x in self._roles.items() if x.labels is not None})

    @property
    def measured(self) -> Mapping[str, Measured]:
        """The inputs that were given by measurements. `laws` holds their predictive laws."""
        return MappingProxyType(self._measured)

    @property
    def correlation(self) -> Tensor | None:
        """The copula's matrix, or None if the inputs are independent."""
        return None if self._correlation is None else self._correlation.clone()

    def without(self, names: Collection[str]) -> "Inputs | None":
        """Return the joint law of the other inputs, if there are any."""
        kept = [at for at, name in enumerate(self._laws) if name not in names]
        laws = {
            name: law for name, law in (self._laws | self._measured).items() if name not in names
        }
        matrix = None if self._correlation is None else self._correlation[kept][:, kept]
        return Inputs(laws, correlation=matrix) if kept else None

    def with_laws(self, laws: Mapping[str, Any]) -> "Inputs":
        """Return the inputs with some laws replaced, or added as independent ones."""
        every, matrix = self._laws | self._measured | dict(laws), None
        if self._correlation is not None:
            added = torch.eye(len(every) - len(self._laws), dtype=torch.float64, device=HOST)
            matrix = torch.block_diag(self._correlation, added)
        return Inputs(every, correlation=matrix)

    def sample(self, n: int, *, seed: int = 0, device: torch.device | str | None = None) -> Tensor:
        """Return `n x D` scrambled Sobol points that follow the laws."""
        n = check_count("n", n, most=MAX_VALUES // len(self._laws))
        sobol = Sobol(len(self._laws), check_seed(seed), find_device(device))
        return self.from_uniform(sobol.block(0, n)).contiguous()

    def design(self, n: int, *, seed: int = 0, device: torch.device | str | None = None) -> Tensor:
        """Return `n x D` points to run: space-filling, and reaching into the laws' tails."""
        n = check_count("n", n, most=MAX_VALUES // len(self._laws))
        return widened_design(self, n, check_seed(seed), WIDENING).to(find_device(device))

    def from_uniform(self, u: Tensor) -> Tensor:
        """Map `... x D` independent uniform numbers to points in the user's units."""
        if self._correlation is not None:
            return self.from_normal(normal_from_uniform(u))
        return _joined(role.margin.from_uniform(x) for role, x in self._by_stretch(u))

    def from_normal(self, z: Tensor) -> Tensor:
        """Map `... x D` independent standard normal numbers to points in the user's units."""
        if self._correlation is not None:
            z = z @ self._factor(z.device).mT
        return _joined(role.margin.from_normal(x) for role, x in self._by_stretch(z))

    def _by_stretch(self, points: Tensor) -> Iterable[tuple[Role, Tensor]]:
        """Yield the first role of each stretch of like inputs, and its columns, `count x ...`."""
        roles, counts = zip(*self._stretches, strict=True)
        return zip(roles, points.movedim(-1, 0).split(counts), strict=True)

    @cached_property
    def _stretches(self) -> list[tuple[Role, int]]:
        """Each input alone, but for long arrays with one law, which take a single operation."""
        found: list[tuple[Role, int]] = []
        for _, group in groupby(self._roles.values(), _likeness):
            like = list(group)
            found += [(like[0], len(like))] if len(like) > LONG_ARRAY else [(x, 1) for x in like]
        return found

    def _by_role(self, points: Tensor) -> Iterable[tuple[Role, Tensor]]:
        return zip(self._roles.values(), points.unbind(-1), strict=True)

    def quantiles_at(self, scores: Sequence[float]) -> Tensor:
        """Return each input's own quantile at Φ(score), `scores x D`."""
        z = torch.tensor(scores, dtype=torch.float64, device=HOST)
        return torch.stack([role.margin.from_normal(z) for role in self._roles.values()], -1)

    def to_normal(self, X: Any) -> Tensor:
        """Return the independent normal scores of `... x D` points: the inverse of `from_normal`.

        For independent inputs, a point at or beyond a law's bound gets an infinite score. One of
        separate values gets the score at the middle of its step.
        """
        points = points_of(self, X, self.labels)
        columns = self._by_role(points.detach().cpu())
        scores = np.stack([role.scores(x.numpy()) for role, x in columns], -1)
        z = torch.from_numpy(scores).to(points.device)
        if self._correlation is None:
            return z
        return whiten(self._factor(z.device), z.clamp(-40, 40)[..., None, :])[..., 0, :]

    def _factor(self, device: torch.device) -> Tensor:
        if device not in self._factors:
            self._factors[device] = torch.linalg.cholesky(self._correlation).to(device)
        return self._factors[device]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_factors": {}}

    def __repr__(self) -> str:
        parts = (f"{name}: {role.summary()}" for name, role in self._roles.items())
        copula = "" if self._correlation is None else "  with a normal copula\n"
        return "Inputs(\n" + "".join(f"  {part}\n" for part in parts) + copula + ")"


class DesignInputs(Inputs):
    """The laws of one design's parts. The runs of the `moved` inputs span many designs."""

    def __init__(self, inputs: Inputs, moved: Collection[str]) -> None:
        vars(self).update(vars(inputs))
        self.moved = frozenset(moved)


def _roles(laws: Mapping[str, Any]) -> dict[str, Role]:
    """Return each input's role. Inputs that were given the very same law share one."""
    given, made = dict(laws), {}
    for name, law in given.items():
        if id(law) not in made:
            made[id(law)] = Role.of(name, law)
    return {name: made[id(law)] for name, law in given.items()}


def _joined(columns: Iterable[Tensor]) -> Tensor:
    return torch.cat(list(columns)).contiguous().movedim(0, -1)


def _likeness(role: Role) -> object:
    """Return a key that only roles with the same quantile function share."""
    margin = role.margin
    if isinstance(margin, Steps) or margin.table is not None:
        return id(role)
    return margin.family, margin.shapes, margin.loc, margin.scale


def roles_of(inputs: Inputs) -> Mapping[str, Role]:
    """Return each input's role in full, in their order."""
    return MappingProxyType(inputs._roles)


def independent_steps(inputs: Inputs) -> dict[int, Steps]:
    """Return the steps of each input that has separate values and no correlation, by its column."""
    matrix, each = inputs._correlation, enumerate(role.steps for role in inputs._roles.values())
    return {at: x for at, x in each if x and (matrix is None or matrix[at].count_nonzero() == 1)}


def points_of(inputs: Inputs, X: Any, labels: Labels, after: Sequence[str] = ()) -> Tensor:
    """Return a user's points as a tensor, with the columns `after` those of the inputs.

    They may hold text, which `labels` turns into codes. A table may omit a constant's column.
    """
    names = [*inputs.names, *after]
    X = coded(X, "X", names, labels)
    if columns := columns_of(X):
        shape = np.shape(next(iter(columns.values())))
        constants = {name: x.steps for name, x in inputs._roles.items() if x.kind == "constant"}
        X = {name: np.full(shape, x.values[0]) for name, x in constants.items() if x} | columns
    return as_tensor(X, "X", names=names)


def widened_design(inputs: Inputs, n: int, seed: int, widening: float) -> Tensor:
    """Return the `n x D` points of `Inputs.design` on the CPU, with this widening of the tails."""
    roles, matrix = list(inputs._roles.values()), inputs.correlation
    matrix = torch.eye(len(roles), device=HOST) if matrix is None else matrix
    scores = design_scores(roles, n, seed, matrix.count_nonzero(0) > 1, widening)
    points = inputs.from_normal(scores).contiguous()
    for at, role in enumerate(roles):
        if is_run_evenly(role):  # whatever its correlations
            points[:, at] = role.margin.from_normal(scores[:, at])
    return points
