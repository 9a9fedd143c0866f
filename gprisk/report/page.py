"""Findings as one self-contained HTML page, to hand to a design review."""

import base64
import hashlib
import platform
from functools import partial
from importlib.metadata import version
from typing import Any, NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined

import gprisk
from gprisk.report import curves, figures, plots, residuals, sections
from gprisk.report.as_csv import runs_csv
from gprisk.report.figures import Plot
from gprisk.report.findings import Findings
from gprisk.report.sections import Block
from gprisk.report.wording import printable
from gprisk.study.commands.assess import Assessment

LIBRARIES = ("torch", "gpytorch", "botorch", "numpy", "scipy")


class Section(NamedTuple):
    """One titled part of the page."""

    title: str
    blocks: list[Block]
    plots: list[Plot]


def page(findings: Findings, command: str) -> str:
    """Return the page's HTML. `command` is the command line that repeats the result."""
    result, curve, drivers = findings.assessment, findings.curve, findings.drivers
    risk, study = result.risk, result.study
    history = [Plot("The risk as runs were added", partial(plots.plot_history, study.history))]
    parts = [
        Section(
            "The curve",
            curves.blocks(curve, findings.asked) if curve else [],
            figures.curve_plots(findings),
        ),
        Section(
            "The risk's distribution",
            [sections.headline(result), sections.uncertainty(result), sections.answers(result)],
            [Plot("The density of the risk", partial(plots.plot_density, risk))],
        ),
        Section("Each spec", [sections.specs(result), sections.regions(risk)], []),
        Section(
            "Drivers", sections.drivers(drivers) if drivers else [], figures.driver_plots(findings)
        ),
        Section(
            "Model checks",
            [
                _models(result),
                sections.found(result),
                residuals.failures(result),
                sections.checks(result),
            ],
            figures.validation_plots(findings) + figures.residual_plots(findings),
        ),
        Section(
            "The study's history",
            [] if study.history else [Block(["The runs came from a table, so there is none."])],
            history if study.history else [],
        ),
    ]
    environment = Environment(
        loader=PackageLoader("gprisk.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"printable": printable, "image": _image}
    return environment.get_template("page.html").render(
        heading=sections.heading(study),
        skipped=study.file.ledger.sentences(),
        verdict=result.verdict.text[0].upper() + result.verdict.text[1:],
        summary=curves.summary(curve, findings.asked) if curve else sections.summary(result),
        sections=[part for part in parts if part.blocks or part.plots],
        warnings=findings.warnings,
        repeat=_repeat(result, command),
        study_text=study.file.text.expandtabs(4),
    )


def _image(plot: Plot) -> str:
    return "data:image/svg+xml;base64," + base64.b64encode(figures.rendered([plot], "svg")).decode()


def _models(result: Assessment) -> Block:
    rows = [["Output", "kernel", "directions", "transform", "noise std", "draws"]]
    for output in (result.outputs[at] for at in sections.shown_specs(result)):
        model: Any = output.model
        transform = (
            "Box-Cox, λ = {power:.2g}".format(**model["transform"])
            if model["transform"]
            else "none"
        )
        directions = str(len(model["directions"]) or "axes")
        noise = f"{model['noise_std']:.2g}"
        rows.append(
            [output.name, model["kernel"], directions, transform, noise, str(model["draws"])]
        )
    return Block([], rows)


def _repeat(result: Assessment, command: str) -> dict[str, str]:
    """Return what is needed to repeat the result: the command, seed, versions and runs' hash."""
    study = result.study
    runs = runs_csv(study.file.input_names, study.file.output_names, study.runs)
    libraries = ", ".join(f"{name} {version(name)}" for name in LIBRARIES)
    return {
        "Command": command,
        "Seed": str(study.seed),
        "Samples": f"{result.risk.samples:,}, {result.risk.sampler}",
        "Versions": f"gprisk {gprisk.__version__}, Python {platform.python_version()}, {libraries}",
        "SHA-256 of the runs, as gprisk export prints them": hashlib.sha256(
            runs.encode()
        ).hexdigest(),
    }
