"""The manual's examples run and print what it shows, and its links lead somewhere."""

import re
from pathlib import Path

import pytest

import gprisk
from tests.warned import may_warn
from tools.examples import BLOCK, PAGES, ROOT, Output, refresh, run_examples

EXAMPLE = re.compile(r"^```(python|console)", re.MULTILINE)
NEED_NGSPICE = {"tutorial.md"}
WARNINGS = {
    "coarse-and-fine.md": ["needs_samples"],
    "models.md": ["needs_samples"],
    "rare-events.md": ["no_run_fails", "outside_the_runs"],
}


def read(page: Path) -> str:
    return page.read_text(encoding="utf-8")


def prose(page: Path) -> str:
    return BLOCK.sub("", read(page))


def anchors(page: Path) -> set[str]:
    headings = re.findall(r"^#+ (.+)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize(
    "page", [page for page in PAGES if EXAMPLE.search(read(page))], ids=lambda page: page.name
)
@pytest.mark.usefixtures("shared_fits")
def test_examples_print_what_is_shown(page, request, tmp_path, monkeypatch):
    if page.name in NEED_NGSPICE:
        request.getfixturevalue("ngspice")
    monkeypatch.chdir(tmp_path)
    with may_warn(*WARNINGS.get(page.name, [])):
        for output in run_examples(page):
            if not output.agrees:
                assert output.shown == output.fresh, "If it is right, run python -m tools.examples"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    broken = []
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / file if file else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(f"{file}#{anchor}")
    assert broken == []


@pytest.mark.parametrize("contents", ["README.md", "docs/index.md", "mkdocs.yml"])
def test_every_page_is_listed(contents):
    listed = set(re.findall(r"[\w-]+\.md", read(ROOT / contents)))
    assert {page.name for page in PAGES} - listed <= {"README.md", "index.md"}


def test_the_reference_has_every_public_name():
    documented = re.findall(r"^::: gprisk\.(\w+)$", read(ROOT / "docs/api.md"), re.MULTILINE)
    assert set(gprisk.__all__) <= set(documented)


@pytest.mark.parametrize(
    ("shown", "agrees"),
    [
        ("runs 1,200\nrisk 4.9%\n", True),
        ("runs  1,210\nrisk 5.0%\n", True),
        ("...\nrisk 4.9%\n", True),
        ("runs 1,200\nrisk 5.9%\n", False),
        ("runs 1,200\nyield 4.9%\n", False),
        ("risk 4.9%\n", False),
        ("...\nrisk 5.9%\n", False),
        ("", False),
    ],
)
def test_shown_output_may_differ_only_slightly_and_in_its_figures(shown, agrees):
    assert Output(shown, (0, 0), "runs 1,200\nrisk 4.9%\n").agrees == agrees


def test_refreshing_renews_the_figures_of_an_excerpt(tmp_path):
    page = tmp_path / "page.md"
    text = "```python\nprint('a 1\\nb 2')\n```\n\n```text\n...\nb {}\n```\n"
    page.write_text(text.format(7))
    refresh(page)
    assert read(page) == text.format(2)
