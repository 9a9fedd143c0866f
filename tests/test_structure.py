"""The rules of docs/architecture.md that import-linter cannot check."""

import ast
import re
from collections import defaultdict
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "gprisk"
TREES = {path: ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}
OWN = ("self", "cls", "super()")


def is_private(name):
    return name.startswith("_") and not name.startswith("__")


def defined_names(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Name | ast.Attribute) and isinstance(node.ctx, ast.Store):
            if isinstance(node, ast.Name):
                yield node.id
            elif ast.unparse(node.value) == "self":
                yield node.attr


def borrowed_names(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.Attribute) and ast.unparse(node.value) not in OWN:
            yield node.attr


def test_no_private_name_is_used_outside_its_room():
    homes = defaultdict(set)
    for path, tree in TREES.items():
        for name in filter(is_private, defined_names(tree)):
            homes[name].add(path.parent)
    assert "_flat" in homes
    borrowed = [
        (str(path.relative_to(PACKAGE)), name)
        for path, tree in TREES.items()
        for name in borrowed_names(tree)
        if name in homes and path.parent not in homes[name]
    ]
    # SciPy's laws have these too, and `mixture_law.py` calls them there.
    assert [each for each in borrowed if each[1] not in ("_cdf", "_sf", "_pdf")] == []


def test_no_room_has_more_than_a_dozen_modules():
    for package in ("models", "risk", "study"):
        for room in {path.parent for path in (PACKAGE / package).rglob("*.py")}:
            assert len([*room.glob("[!_]*.py")]) <= 12, room


def test_every_file_that_the_architecture_page_names_exists():
    named = re.findall(r"`([\w/]+\.py)`", (ROOT / "docs/architecture.md").read_text())
    assert len(named) > 10
    paths = [path.as_posix() for path in [*TREES, *(ROOT / "tests").rglob("*.py")]]
    assert [name for name in named if not any(x.endswith(f"/{name}") for x in paths)] == []
