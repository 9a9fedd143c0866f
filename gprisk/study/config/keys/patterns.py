"""Keys that stand for many outputs, such as "v_*". Only `*` is special."""

import re
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase

from gprisk.errors import way_out
from gprisk.study.tables.table import INDEX, UNIT

MOST_LISTED = 6


class UnfitKey(ValueError):
    """A key that stands for no output, or that claims another key's."""

    def __init__(self, key: str, cause: str) -> None:
        super().__init__(cause)
        self.key = key


def keys_by_output(
    keys: Sequence[str], outputs: Sequence[str], named: Mapping[str, str]
) -> dict[str, str]:
    """Return the key that each output falls under, in the order of the keys.

    `named` maps the keys that are names to their outputs, which no pattern then takes. The other
    keys are patterns.
    """
    matched = {key: _matched(key, outputs) for key in keys if key not in named}
    found, taken = {}, set(named.values())
    for key in keys:
        if key in named:
            found[named[key]] = key
            continue
        for output in (x for x in outputs if x in matched[key] and x not in taken):
            if _narrowest(output, matched) == key:
                found[output] = key
    return found


def same_name(key: str, names: Sequence[str]) -> str | None:
    """Return the one of `names` that is `key`: as written, or else in any letter case."""
    alike = (name for name in names if name.casefold() == key.casefold())
    return key if key in names else next(alike, None)


def without_unit(name: str) -> str:
    return name if INDEX.search(name) else UNIT.sub("", name)


def matching(pattern: str, outputs: Sequence[str]) -> list[str]:
    """Return the outputs that a pattern matches, with or without their units."""
    loose = _loose(pattern)
    return [x for x in outputs if _fits(_loose(x), loose) or _fits(_loose(without_unit(x)), loose)]


def outputs_meant(key: str, outputs: Sequence[str]) -> list[str]:
    """Return the specs' outputs that a name or a pattern stands for, or raise an `UnfitKey`."""
    if (name := same_name(key, outputs)) is not None:
        return [name]
    found = _matched(key, outputs)
    return [output for output in outputs if output in found]


def listed(names: Sequence[str], quote: str = "") -> str:
    """Write the first few names, and a count of the rest."""
    names = [f"{quote}{name}{quote}" for name in names]
    if len(names) > MOST_LISTED:
        names = [*names[: MOST_LISTED - 2], f"{len(names) - MOST_LISTED + 2:,} others"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def _matched(pattern: str, outputs: Sequence[str]) -> set[str]:
    """Return the outputs that a pattern matches, of which there must be some."""
    if "*" not in pattern:
        advice = way_out(pattern, outputs)
        if not advice.startswith("Did you mean") and len(outputs) > MOST_LISTED:
            advice = f"Choose from {listed(outputs)}."
        raise UnfitKey(pattern, f'"{pattern}" has no spec. {advice}')
    found = set(matching(pattern, outputs))
    if not found:
        among = f"among {listed(outputs)}" if outputs else "as there is none"
        raise UnfitKey(
            pattern,
            f"this pattern matches no output, {among}. Correct it: only * is special, and inputs "
            "are never matched.",
        )
    return found


def _narrowest(output: str, matched: Mapping[str, set[str]]) -> str:
    """Return the pattern that an output falls under: one whose outputs its rivals all have too."""
    rivals = [key for key, outputs in matched.items() if output in outputs]
    narrow = [x for x in rivals if all(matched[x] <= matched[other] for other in rivals)]
    if len(narrow) != 1:
        narrow = [key for key in narrow or rivals if _fits(output, key)]
    if len(narrow) != 1:
        raise UnfitKey(
            rivals[1],
            f'it and "{rivals[0]}" both match "{output}", and neither is the narrower. Give that '
            "output an entry of its own, or change a pattern.",
        )
    return narrow[0]


def _fits(name: str, pattern: str) -> bool:
    return fnmatchcase(name, re.sub(r"[\[?]", r"[\g<0>]", pattern))


def _loose(name: str) -> str:
    """Drop the letter case and the kind of separator. That there is one tells v_1 from vdd."""
    return re.sub(r"[\s_-]+", "_", name).casefold()
