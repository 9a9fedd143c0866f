"""The separate ways in which a system fails, each of which a search for rare failures must find."""

from collections.abc import Hashable
from itertools import islice, product

from gprisk.risk.events.combinations import AtLeast
from gprisk.risk.events.event import CombinedEvent, Event, FailureEvent, OutputEvent, any_of

MOST_CUTS, MOST_LISTED = 36, 1000
"""A combination with more minimal cut sets than the first, and than its members have, is searched
as a whole. So is one for which they would have to be picked from more sets than the second."""

Cut = dict[Hashable, Event]
"""Events that make a system fail if they all happen, by what each is about."""


def ways_to_fail(event: FailureEvent) -> list[Event]:
    """Return the system's minimal cut sets. One that recurs at several corners is a single way."""
    ways: dict[Hashable, list[Event]] = {}
    for cut in map(_all_of, _cuts(event.system, is_joint_whole=bool(event.deferred))):
        ways.setdefault(frozenset(map(_subject, cut.leaves)), []).append(cut)
    return [any_of(each) for each in ways.values()]


def _cuts(event: Event, is_joint_whole: bool) -> list[Cut]:
    if isinstance(event, OutputEvent):
        return [{(_subject(x), x.corner): x} for x in ([event] if is_joint_whole else event.parts)]
    assert isinstance(event, CombinedEvent)
    own = [_cuts(child, is_joint_whole) for child in event.children]
    count = sum(map(len, own))
    sets = (x for places in event.rule.cuts(len(own)) for x in product(*(own[at] for at in places)))
    listed = list(islice(sets, max(MOST_LISTED, count) + 1))
    found: list[Cut] = []
    for cut in sorted(({k: x for cut in each for k, x in cut.items()} for each in listed), key=len):
        if not any(other.keys() <= cut.keys() for other in found):
            found.append(cut)
    is_known = len(listed) <= max(MOST_LISTED, count) and 0 < len(found) <= max(MOST_CUTS, count)
    return found if is_known else [{event: event}]


def _subject(leaf: OutputEvent) -> Hashable:
    """Return what a leaf is about, whatever its corner."""
    return type(leaf).__name__, leaf.output, repr(leaf.specs)


def _all_of(cut: Cut) -> Event:
    """Return the event that all of a cut's events happen."""
    first, *others = events = list(cut.values())
    if not others:
        return first
    return CombinedEvent(AtLeast(1, [event.leaves[0].specs[0] for event in events]), events)
