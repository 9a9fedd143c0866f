"""Describing the public surface as plain data: names, arguments, flags, keys and figures.

`python -m tests.released.surface FOLDER`, run in a checkout of a release, writes its snapshot.
"""

import dataclasses
import importlib
import inspect
import json
import pkgutil
import sys
import tempfile
from pathlib import Path

import pydantic
import typer

import gprisk
from tests.released.jobs import run_all


def modules():
    found = pkgutil.walk_packages(gprisk.__path__, "gprisk.")
    names = [module.name for module in found if not module.name.endswith("__main__")]
    return [gprisk, *map(importlib.import_module, names)]


def arguments(function):
    """Return each argument's name, kind and default."""
    parameters = inspect.signature(function).parameters.values()
    return [
        f"{each.name}: {each.kind.description}"
        + ("" if each.default is each.empty else f" = {each.default!r}")
        for each in parameters
        if not each.name.startswith("_")
    ]


def members(label, kind, *, constructed):
    """Yield the label and the arguments of each public member that gprisk gives a class."""
    own = [base for base in kind.__mro__ if base.__module__.startswith("gprisk")]
    names = {name for base in own for name in vars(base)}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    yield label, arguments(kind) if constructed and not issubclass(kind, Exception) else []
    for name in sorted(name for name in names if not name.startswith("_")):
        member = getattr(kind, name, None)
        yield f"{label}.{name}", arguments(member) if callable(member) else []


def names(results):
    """Return the arguments of everything in an `__all__`, and the members of each result."""
    found = {}
    for module in modules():
        for name in getattr(module, "__all__", ()):
            label, thing = f"{module.__name__}.{name}", getattr(module, name)
            if inspect.isclass(thing):
                found |= members(label, thing, constructed=not is_result(thing, results))
            else:
                found[label] = arguments(thing) if callable(thing) else []
    for result in results.values():
        found |= members(type(result).__name__, type(result), constructed=False)
    return found | {f"PROBLEMS[{name}]": [] for name in gprisk.problems.PROBLEMS}


def is_result(kind, results):
    return any(type(result) is kind for result in results.values())


def flags():
    """Return each command's arguments and options, with their defaults."""
    app = importlib.import_module("gprisk.cli.app").app
    return {
        name: [
            f"{' '.join(each.opts)} = {'required' if each.required else each.default}"
            for each in command.params
        ]
        for name, command in typer.main.get_command(app).commands.items()
    }


def study_file_keys():
    """Return the keys of each section of the study file."""
    return {
        kind.__name__: sorted(kind.model_fields)
        for module in modules()
        for kind in vars(module).values()
        if inspect.isclass(kind) and issubclass(kind, pydantic.BaseModel) and kind.model_fields
    }


def leaves(record, path=""):
    """Yield the path and the value of each leaf of a JSON record. Lists count as their items."""
    if isinstance(record, dict) and record:
        for key, value in record.items():
            yield from leaves(value, f"{path}/{key}")
    elif isinstance(record, list) and any(isinstance(item, dict) for item in record):
        for item in record:
            yield from leaves(item, f"{path}/[]")
    else:
        yield path, record


def json_keys(records):
    """Return the paths of each job's keys. A model's own depend on the kernel that was chosen."""
    chosen = ("/model/transform", "/model/gamma", "/model/alpha")
    return {
        job: sorted({path for path, _ in leaves(record) if not any(x in path for x in chosen)})
        for job, record in records.items()
    }


def risks(records):
    """Return each mean that has an interval beside it, with that interval."""
    found = {}
    for job, record in records.items():
        flat = dict(leaves(record, job))
        for path in (path.removesuffix("/mean") for path in flat if path.endswith("/mean")):
            if f"{path}/interval" in flat:
                found[path] = [flat[f"{path}/mean"], *flat[f"{path}/interval"]]
            elif f"{path}/lower" in flat and "[]" not in path:
                found[path] = [flat[f"{path}/{key}"] for key in ("mean", "lower", "upper")]
    return found


def snapshot(results, records):
    return {
        "names": names(results),
        "flags": flags(),
        "study_file": study_file_keys(),
        "json": json_keys(records),
        "results": risks(records),
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        parts = snapshot(*run_all(Path(scratch)))
    for part, content in parts.items():
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
        Path(sys.argv[1], f"{part}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
