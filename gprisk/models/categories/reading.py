"""The categories that a caller names, and the text in their columns."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from gprisk.errors import InputError
from gprisk.labels import Labels
from gprisk.models.categories.indicators import Categories, Category
from gprisk.numerics.arguments import find_column
from gprisk.numerics.frames import coded, columns_of, has_words, is_text


def with_codes(X: Any, names: Sequence[str] | None, named: Any) -> tuple[Any, Labels]:
    """Return X with codes in the place of its text, and the labels that they stand for.

    `named` is the `categories` of `fit`, which may give labels and their order.
    """
    columns = columns_of(X) or {}
    names, labels = names or (), dict[str, Sequence[str]]()
    keys = _by_key(named).items() if names else ()
    given = {names[find_column("categories", key, names, len(names))]: x for key, x in keys}
    for name in names:
        column = columns.get(name)
        is_labelled = has_words(column) if name in given else is_text("X", name, column)
        if is_labelled or given.get(name):
            labels[name] = given.get(name) or ()
    known = Labels(labels)
    return coded(X, "X", names, known), known


def named_categories(
    argument: str, named: Any, names: Sequence[str] | None, count: int, labels: Labels
) -> Categories:
    """Return those that are `named` among `count` inputs, and those that have `labels`."""
    given = _by_key(named).items()
    found = {find_column(argument, key, names, count): own for key, own in given}
    found |= {at: labels[name] for at, name in enumerate(names or ()) if name in labels}
    each = (Category(at, names[at] if names else at, found[at]) for at in sorted(found))
    return Categories(tuple(each), count)


def labels_of(categories: Categories) -> Labels:
    """Return a copy of the labels of the categories that have names, for reading a table."""
    each = categories.each
    return Labels({x.name: x.labels for x in each if x.labels and isinstance(x.name, str)})


def _by_key(named: Any) -> dict[Any, Any]:
    """Return the labels, or None, of each input that is named."""
    if not isinstance(named, Mapping):
        is_several = isinstance(named, Iterable) and not isinstance(named, str)
        return dict.fromkeys(named if is_several else [] if named is None else [named])
    for key, labels in ((key, x) for key, x in named.items() if x is not None):
        is_list = isinstance(labels, list | tuple) and all(isinstance(x, str) for x in labels)
        if not is_list or len(set(labels)) < len(labels):
            raise InputError(
                f"categories: {key!r} has {repr(labels)[:60]}. Give a list of different texts, "
                "which its codes stand for, or None."
            )
    return {key: None if labels is None else tuple(labels) for key, labels in named.items()}
