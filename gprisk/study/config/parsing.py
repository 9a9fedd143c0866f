"""From a study file's text to its keys, with one plain error for what TOML or the schema refuse."""

import re
import tomllib

from pydantic import ValidationError

from gprisk.errors import InputError
from gprisk.study.config.keys.schema import Content
from gprisk.study.config.source import Source

TYPE = re.compile(r"^(str|float|constrained-int|SeparateFiles|(list|dict|function-\w+)\[.*)$")
"""How pydantic names a member of a union, among the keys of a fault."""

PASTED = re.compile(r"""("(?:[^"\\\n]|\\.)*"|'[^'\n]*')|\xa0|^```\w*$""", re.MULTILINE)
"""Matches quoted text, which is kept, or debris from a web page: a no-break space or a code
fence."""

EXPECTED = {
    "float_type": "a number, written without quotes, such as 2e-12",
    "finite_number": "a finite number",
    "int_type": "a whole number",
    "string_type": "text in quotes",
    "bool_type": "true or false",
    "list_type": "a list in square brackets",
    "dict_type": "a [section] of keys",
    "model_type": "keys in braces, such as { lower = 0 }",
}


def content_of(source: Source) -> Content:
    """Return the file's keys, each checked by itself."""
    try:
        return Content.model_validate(tomllib.loads(PASTED.sub(_unpasted, source.text)))
    except ValidationError as error:
        raise _explained(source, error) from None
    except (ValueError, RecursionError) as error:
        raise _syntax_error(source, str(error)) from None


def _unpasted(match: re.Match[str]) -> str:
    return match[1] or " "


def _explained(source: Source, error: ValidationError) -> InputError:
    """Turn pydantic's list of faults into one error, with its line and a way out."""
    # Of the ways in which a key may be written, the one that was followed furthest has the fault.
    faults = error.errors()
    rivals = [fault for fault in faults if fault["loc"][:1] == faults[0]["loc"][:1]]
    first = max(rivals, key=lambda fault: (len(fault["loc"]), fault["type"] == "value_error"))
    keys = tuple(key for key in first["loc"] if isinstance(key, str) and not TYPE.search(key))
    if keys[-1:] == ("value",) and not re.search(r"\bvalue\s*=", source.text):  # a bare constant
        keys = keys[:-1]
    raised = first.get("ctx", {}).get("error")
    if raised is not None:
        return source.error((*keys, *filter(None, [getattr(raised, "key", "")])), str(raised))
    if first["type"] == "missing":
        return source.error(keys, "it is missing. Add it.")
    wanted = EXPECTED.get(first["type"])
    advice = f"Give {wanted}." if wanted else first["msg"].replace("Input", "It", 1) + "."
    return source.error(keys, f"{repr(first['input'])[:60]} does not fit here. {advice}")


def _syntax_error(source: Source, message: str) -> InputError:
    path, text = source.path, source.text
    place = re.search(r" \(at line (\d+), column (\d+)\)", message)
    if place is None:
        return InputError(
            f"{path}: it is not valid TOML ({message[:80]}). Close all brackets and quotes."
        )
    line = text.split("\n")[int(place[1]) - 1].strip()
    advice = 'Write key = value, with "text" in straight quotes and numbers like 2e-12.'
    if "\\" in line:
        advice = "Write a path with / in place of \\."
    return InputError(
        f"{path}, line {place[1]}, column {place[2]}: {message[: place.start()].lower()} "
        f"in `{line[:80]}`. {advice}"
    )
