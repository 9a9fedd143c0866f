"""Every Python example in the manual runs, a page at a time."""

import re
from pathlib import Path

import pytest

from tests.warned import may_warn

ROOT = Path(__file__).resolve().parents[1]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WARNINGS = {
    "models.md": ["needs_samples"],
    "many-inputs.md": ["needs_samples"],
    "python.md": ["needs_samples", "no_run_fails", "outside_the_runs"],
    "scale.md": ["needs_samples"],
}


@pytest.mark.parametrize(
    "page", [page for page in PAGES if EXAMPLE.search(page.read_text())], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    with may_warn(*WARNINGS.get(page.name, [])):
        for example in EXAMPLE.findall(page.read_text()):
            exec(compile(example, str(page), "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
