"""Explained studies as plain lists and tensors, and back. It serves saving, and changing device.

Each object is one entry of a list, with its type's name and its fields. An object that another
holds comes earlier, and is named by its place, so that sharing survives.
"""

from collections.abc import Callable
from inspect import signature
from typing import Any, NamedTuple

from torch import Tensor

from gprisk.models.discovery.explanations import Finding
from gprisk.models.discovery.studies import Explained
from gprisk.models.local.detail import Detail
from gprisk.models.local.process import LocalProcess
from gprisk.models.local.sites import Reading
from gprisk.models.process.fitting import Observed
from gprisk.models.process.model import StudentProcess
from gprisk.models.responses.gates import Classifier, Coin, Guide, LatentPrior
from gprisk.models.responses.pieces import Level, Surface
from gprisk.models.responses.scattered import ScatteredSurface
from gprisk.models.responses.tree import Switch
from gprisk.models.scatter.law import Scatter
from gprisk.models.scatter.sizes import SizeTerms

TYPES: dict[str, Any] = {
    "explained": Explained,
    "observed": Observed,
    "finding": Finding,
    "switch": Switch,
    "surface": Surface,
    "scattered": ScatteredSurface,
    "scatter": Scatter,
    "terms": SizeTerms,
    "level": Level,
    "coin": Coin,
    "classifier": Classifier,
    "prior": LatentPrior,
    "guide": Guide,
    "local": LocalProcess,
    "reading": Reading,
    "detail": Detail,
}
"""Saved models rely on these names, and on those of the types' fields."""


class Encoded(NamedTuple):
    """`root` and `objects` are JSON. They name the `leaves` by their places."""

    root: Any
    objects: list[dict[str, Any]]
    leaves: list[Tensor | StudentProcess]


def encode(value: Any) -> Encoded:
    """Take a tuple of the `TYPES`, of numbers and of texts."""
    names = {kind: name for name, kind in TYPES.items()}
    objects: list[dict[str, Any]] = []
    leaves: list[Tensor | StudentProcess] = []
    seen: dict[int, dict[str, int]] = {}

    def entry(item: Any) -> Any:
        if id(item) in seen:
            return seen[id(item)]
        if isinstance(item, Tensor | StudentProcess):
            leaves.append(item)
            return seen.setdefault(id(item), {"leaf": len(leaves) - 1})
        if type(item) in names:
            own = {key: entry(getattr(item, key)) for key in signature(type(item)).parameters}
            objects.append({"type": names[type(item)], "fields": own})
            return seen.setdefault(id(item), {"object": len(objects) - 1})
        return [entry(each) for each in item] if isinstance(item, tuple) else item

    return Encoded(entry(value), objects, leaves)


def decode(root: Any, objects: list[dict[str, Any]], leaf: Callable[[int], Any]) -> Any:
    """Undo `encode`. `leaf` gives the tensor or the process at a place."""
    built: list[Any] = []

    def item(entry: Any) -> Any:
        if isinstance(entry, dict):
            return leaf(entry["leaf"]) if "leaf" in entry else built[entry["object"]]
        return tuple(map(item, entry)) if isinstance(entry, list) else entry

    for each in objects:
        built.append(TYPES[each["type"]](**{key: item(x) for key, x in each["fields"].items()}))
    return item(root)
