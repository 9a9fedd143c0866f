"""Making the sections of a study file agree: its arrays are spelled out, and its names checked."""

from collections.abc import Collection, Mapping, Sequence

from gprisk.errors import way_out
from gprisk.study.config.keys.law_entry import DISCRETE, MOST_ELEMENTS, LawEntry
from gprisk.study.config.keys.patterns import listed
from gprisk.study.config.keys.schema import Content
from gprisk.study.config.keys.section import Misfit

MOST_CORNERS = 1000

TOP_KEYS = ("runs", "journal", "strategy")
"""Below the heading of [inputs], these keys would pass for constants of text."""


def arrays_in(content: Content) -> dict[str, list[str]]:
    """Return the names of the elements of each entry under [inputs] that has a count."""
    arrays: dict[str, list[str]] = {}
    for name, entry in content.inputs.items():
        if entry.count is not None:
            arrays[name] = [f"{name}[{at}]" for at in range(entry.count)]
            if sum(map(len, arrays.values())) > MOST_ELEMENTS:
                cause = f"the arrays have over {MOST_ELEMENTS:,} inputs in all. Shorten them."
                raise Misfit(("inputs", name, "count"), cause)
    return arrays


def spelled_out(content: Content, arrays: Mapping[str, Sequence[str]]) -> Content:
    """Return the content with elements in place of arrays. An element's own entry prevails."""
    inputs: dict[str, LawEntry] = {}
    for name, entry in content.inputs.items():
        if elements := arrays.get(name.rpartition("[")[0]):
            if name not in elements or entry.count:
                cause = f"its array has the inputs {elements[0]} to {elements[-1]}. Name just one."
                raise Misfit(("inputs", name), cause)
            continue
        for element in arrays.get(name, [name]):
            own = content.inputs.get(element, entry)
            inputs[element] = own.model_copy(update={"count": None, "unit": own.unit or entry.unit})
    bounds = {x: ends for name, ends in content.bounds.items() for x in arrays.get(name, ())}
    bounds |= {name: ends for name, ends in content.bounds.items() if name not in arrays}
    model = content.model
    if isinstance(model.trend, list):
        trend = [x for name in model.trend for x in arrays.get(name, [name])]
        model = model.model_copy(update={"trend": trend})
    return content.model_copy(update={"inputs": inputs, "bounds": bounds, "model": model})


def input_names(content: Content) -> list[str]:
    """Return those under [inputs], then those from samples, then the others that are needed.

    Those are the curve's input and the design variables.
    """
    sampled = content.from_samples.inputs if content.from_samples else []
    along = [content.curve.along] if content.curve else []
    variables = content.design.variables if content.design else {}
    return list(dict.fromkeys([*content.inputs, *sampled, *along, *variables]))


def check_sections(content: Content, arrays: Collection[str]) -> None:
    """Refuse a study without inputs or specs, or whose sections disagree with each other."""
    inputs = input_names(content)
    if not inputs:
        example = 'x = { distribution = "normal", mean = 0, std = 1 }'
        raise Misfit(("inputs",), f"there are none. Give each input a law, as in {example}.")
    if not content.specs:
        example = "gain = { lower = 40 }"
        raise Misfit(("specs",), f"there are none. Give an output its limits, as in {example}.")
    for key in (x for x in TOP_KEYS if x in content.inputs and x not in content.model_fields_set):
        if isinstance(content.inputs[key].value, str):
            raise Misfit(("inputs", key), "this key is no input. Move it above the first section.")
    _check_curve(content, arrays)
    _check_design(content, arrays)
    settings = _checked_settings(content, [*inputs, *arrays])
    for name in (x for x in content.derived if x in {*inputs, *arrays, *settings}):
        raise Misfit(("derived", name), "an input or a setting has this name. Choose another.")
    _check_uses(content, inputs, settings)
    _check_orders(content, settings)


def _check_curve(content: Content, arrays: Collection[str]) -> None:
    along = content.curve.along if content.curve else None
    if along in arrays:
        raise Misfit(("curve", "along"), f'it is an array. Name one input, such as "{along}[0]".')
    if along in content.inputs and str in map(type, content.inputs[along].levels):
        raise Misfit(("curve", "along"), f'"{along}" is text. Name an input that is a number.')
    if along not in content.inputs and any(along in own for own in content.corners.values()):
        cause = f'"{along}" is a setting of the corners. Name an input, or take it out of them.'
        raise Misfit(("curve", "along"), cause)


def _check_design(content: Content, arrays: Collection[str]) -> None:
    variables, curve = content.design.variables if content.design else {}, content.curve
    sampled = content.from_samples.inputs if content.from_samples else []
    for name in variables:
        keys, entry = ("design", "variables", name), content.inputs.get(name)
        if name in arrays:
            raise Misfit(keys, f'it is an array. Name one input, such as "{name}[0]".')
        if any(name in own for own in content.corners.values()):
            raise Misfit(keys, "it is a setting of the corners. Keep it there or here.")
        if name in content.specs or name in content.derived:
            raise Misfit(keys, "it is an output. Name what the simulator is given.")
        if entry and (entry.family in DISCRETE or str in map(type, entry.levels)):
            cause = "under [inputs] it has separate values, so its mean cannot be moved."
            raise Misfit(keys, f"{cause} Give it a continuous law there, a number, or no entry.")
    if variables and curve:
        has_a_law = curve.along in [*content.inputs, *sampled] and curve.along not in variables
        if curve.aim or not has_a_law:
            raise Misfit(
                ("curve", "aim" if curve.aim else "along"),
                "beside [design], runs are chosen for the design, and the curve is that of the "
                "best one. Give no aim, and an input that has a law and is no design variable.",
            )


def _checked_settings(content: Content, inputs: Sequence[str]) -> list[str]:
    """Return the names of the settings, which every corner must give in the same way."""
    if len(content.corners) > MOST_CORNERS:
        raise Misfit(("corners",), f"there are over {MOST_CORNERS:,}. Keep those that matter.")
    leader, first = next(iter(content.corners.items()), ("", {}))
    seen: dict[tuple[object, ...], str] = {}
    units: dict[str, str] = {}
    for corner, own in content.corners.items():
        if not corner or corner != corner.strip() or not corner.isprintable():
            raise Misfit(("corners",), f"{corner!r} could not stand in a table's cell. Rename it.")
        if not own:
            raise Misfit(
                ("corners", corner), "it has no settings. Give some, as in { temp = 125 }."
            )
        for name, entry in own.items():
            keys = "corners", corner, name
            if name in inputs:
                raise Misfit(keys, "it is an input as well. Keep it there or here, or rename one.")
            if name not in first:
                cause = f'"{leader}" lacks this setting, and all corners give the same ones.'
                raise Misfit(keys, f"{cause} {way_out(name, first)} Or add it to the others.")
            if isinstance(entry.value, str) != isinstance(first[name].value, str):
                cause = f'it is {entry.value!r} here, and {first[name].value!r} in "{leader}".'
                raise Misfit(keys, f"{cause} Give a number in every corner, or text in every one.")
            if entry.unit and units.setdefault(name, entry.unit) != entry.unit:
                raise Misfit(keys, f'its unit is "{units[name]}" above. Use one unit throughout.')
        if lacking := [name for name in first if name not in own]:
            cause = f'it lacks {listed(lacking)}, which "{leader}" has. Give all the same settings.'
            raise Misfit(("corners", corner), cause)
        twin = seen.setdefault(tuple(own[name].value for name in first), corner)
        if twin != corner:
            raise Misfit(("corners", corner), f'it has the settings of "{twin}". Remove one.')
    return list(first)


def _check_orders(content: Content, settings: Sequence[str]) -> None:
    """Refuse bounds or a slope for text, which has no order, and bounds on what corners set."""
    texts = {name for name, entry in content.inputs.items() if str in map(type, entry.levels)}
    texts |= {x for own in content.corners.values() for x in own if isinstance(own[x].value, str)}
    for name in content.bounds:
        if name in settings:
            raise Misfit(("bounds", name), "it is a setting, which the corners give. Remove it.")
        if name in texts:
            cause = "its labels have no order. Remove it, and list only the values that are wanted."
            raise Misfit(("bounds", name), cause)
    for name in content.model.trend if isinstance(content.model.trend, list) else ():
        if name in texts:
            raise Misfit(("model", "trend"), f'"{name}" is text, and has no slope. Leave it out.')


def _check_uses(content: Content, inputs: Sequence[str], settings: Sequence[str]) -> None:
    """Refuse a trend or a correlation that names what is no input."""
    pairs = content.correlation if isinstance(content.correlation, dict) else {}
    trend = content.model.trend if isinstance(content.model.trend, list) else []
    used = {
        ("model", "trend"): [name for name in trend if name not in settings],
        ("correlation",): [name for one, row in pairs.items() for name in (one, *row)],
    }
    for keys, names in used.items():
        for name in (name for name in names if name not in inputs):
            raise Misfit(keys, f'"{name}" is not an input. {way_out(name, inputs)}')
    for one, row in pairs.items():
        for other in (x for x, value in row.items() if pairs.get(x, {}).get(one, value) != value):
            raise Misfit(("correlation", one), f'it and "{other}" disagree. Give the pair once.')
