"""A `ReliabilityWarning` fails any test that does not name its code.

`warns` is for a warning that is the point of a test. `may_warn`, which is a marker too, is for one
that the test's problem brings along.
"""

import re
import warnings
from contextlib import contextmanager
from typing import get_args

from gprisk import ReliabilityWarning
from gprisk.caveats import Code


@contextmanager
def may_warn(*codes):
    """Hold back the warnings with these codes, and list them on leaving. Others go on their way."""
    if unknown := set(codes) - set(get_args(Code)):
        raise ValueError(f"No warning has the code {sorted(unknown)}.")
    held = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ReliabilityWarning)
        yield held
    for each in caught:
        code = each.message.code if isinstance(each.message, ReliabilityWarning) else None
        if code in codes:
            held.append(each.message)
            continue
        if code is not None:
            each.message.add_note(f'Its code is "{code}". See tests/warned.py.')
        warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)


@contextmanager
def warns(*codes, match=""):
    """Demand a warning with each of these codes, whose text holds `match`."""
    with may_warn(*codes) as held:
        yield held
    if missing := set(codes) - {each.code for each in held if re.search(match, str(each))}:
        raise AssertionError(f"No warning {sorted(missing)} that matches {match!r} in {held}.")
