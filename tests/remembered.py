"""Sharing the fits of commands and studies among tests, many of which use the same few runs."""

import copy
import json

from gprisk.models.entry.fitting import refit

_FOUND = {}


def remembered_refit(X, Y, warm_start, **options):
    """Do `refit` once in a process for the same arguments, and hand out copies of its result."""
    try:
        plain = json.dumps([warm_start, options], sort_keys=True)
    except TypeError:  # an option is an object, such as a kernel or an executor
        return refit(X, Y, warm_start, **options)
    key = plain, X.shape, X.cpu().numpy().tobytes(), Y.cpu().numpy().tobytes()
    if key not in _FOUND:
        _FOUND[key] = refit(X, Y, warm_start, **options)
    return copy.deepcopy(_FOUND[key])
