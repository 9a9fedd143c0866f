"""Findings as one self-contained HTML page, to hand to a design review."""

import base64
import hashlib
import platform
from collections.abc import Iterator, Sequence
from importlib.metadata import version
from typing import NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined

import gprisk
from gprisk.report import figures
from gprisk.report.as_csv import study_csv_pieces
from gprisk.report.blocks import (
    corners,
    curves,
    design,
    drivers,
    models,
    overview,
    regions,
    residuals,
    specs,
)
from gprisk.report.blocks.block import Block
from gprisk.report.figures import Plot
from gprisk.report.findings import Findings
from gprisk.report.wording import left_to_right, printable
from gprisk.study.commands.assess import Assessment

LIBRARIES = ("torch", "gpytorch", "botorch", "numpy", "scipy")


class Section(NamedTuple):
    """One titled part of the page. The `folded` plots are there for a reader who opens them."""

    title: str
    blocks: Sequence[Block] = ()
    plots: Sequence[Plot] = ()
    folded: Sequence[Plot] = ()
    is_abreast: bool = False  # whether its blocks are small, and may stand side by side

    @property
    def is_narrow(self) -> bool:
        """Whether it has one plot, which a wide page has room for beside the tables."""
        return len(self.plots) == 1 and all(len(x.rows[0]) <= 4 for x in self.blocks if x.rows)


def page(findings: Findings, command: str) -> str:
    """Return the page's HTML. `command` is the command line that repeats the result."""
    result, curve = findings.assessment, findings.curve
    study, summary = result.study, overview.summary(result)
    if curve is not None:
        summary = curves.summary(curve, findings.asked, findings.curve_unit)
    elif study.optimum is not None:
        summary = design.summary(study, study.optimum)
    environment = Environment(
        loader=PackageLoader("gprisk.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"printable": printable, "legible": _legible, "image": _image}
    return environment.get_template("page.html").render(
        heading=overview.heading(study),
        skipped=study.file.ledger.sentences(),
        verdict=result.verdict.text[0].upper() + result.verdict.text[1:],
        summary=summary,
        sections=[part for part in _sections(findings) if any(part.blocks) or part.plots],
        warnings=findings.warnings,
        repeat=_repeat(result, command),
        study_text=study.file.text.expandtabs(4),
    )


def _sections(findings: Findings) -> Iterator[Section]:
    result, curve, found = findings.assessment, findings.curve, findings.drivers
    study = result.study
    if study.optimum is not None:
        yield Section("The design", [design.best(study, study.optimum)])
        table = design.tradeoff(study, study.optimum)
        yield Section("Cost against risk", [table], figures.tradeoff_plots(findings))
    if curve is not None:
        blocks = curves.blocks(curve, findings.asked, findings.curve_unit, findings.event)
        yield Section("The curve", blocks, figures.curve_plots(findings))
    yield Section(
        "The risk's distribution",
        [overview.headline(result), overview.uncertainty(result), overview.answers(result)],
        [] if result.is_foregone else [figures.density_plot(result)],
    )
    yield Section("The system", [specs.system(study)])
    yield Section("Corners", [corners.by_specs(result), corners.settings(result)])
    yield Section(
        "Each spec",
        [
            specs.risks(result, with_checks=False),
            specs.distributions(result, found.sobol if found else None),
        ],
        figures.distribution_plots(result),
    )
    yield Section("The likeliest failure", regions.tables(result), is_abreast=True)
    if found is not None:
        yield Section("Drivers", drivers.blocks(result, found), figures.driver_plots(findings))
    failures, checks = residuals.failures(result), figures.residual_plots(result)
    yield Section(
        "Model checks",
        [
            overview.checks(result),
            overview.found(result),
            failures,
            models.accuracy(result),
            models.structures(result),
            models.likeness(result),
        ],
        figures.validation_plots(result) + (checks if failures else []),
        [] if failures else checks,
    )
    yield Section("The study's history", plots=figures.history_plots(study))


def _legible(text: str) -> str:
    return left_to_right(printable(text))


def _image(plot: Plot) -> str:
    return "data:image/svg+xml;base64," + base64.b64encode(figures.rendered([plot], "svg")).decode()


def _repeat(result: Assessment, command: str) -> dict[str, str]:
    """Return what is needed to repeat the result: the command, seed, versions and runs' hash."""
    study, digest = result.study, hashlib.sha256()
    for piece in study_csv_pieces(study.file, study.runs):
        digest.update(piece.encode())
    libraries = ", ".join(f"{name} {version(name)}" for name in LIBRARIES)
    return {
        "Command": command,
        "Seed": str(study.seed),
        "Samples": f"{result.risk.samples:,}, {result.risk.sampler}",
        "Versions": f"gprisk {gprisk.__version__}, Python {platform.python_version()}, {libraries}",
        "SHA-256 of the runs, as gprisk export prints them": digest.hexdigest(),
    }
