"""Where a command's findings go: standard output, files, and the exit status."""

import os
import shlex
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from gprisk.atomic import write_atomically
from gprisk.cli.terminal import tell
from gprisk.errors import InputError
from gprisk.numerics.progress import reported

if TYPE_CHECKING:
    from gprisk.report.findings import Findings

UPPER_END = "The interval's upper end"


@dataclass(frozen=True)
class Delivery:
    """Where a command's findings go. Its paths are checked at once, before any work is done."""

    context: typer.Context
    json: bool
    report: Path | None = None
    plot: Path | None = None
    max_risk: float | None = None

    def __post_init__(self) -> None:
        # The endings keep a slip of the hand from writing over a table or a study.
        wanted = {
            "--report": (self.report, (".html", ".htm")),
            "--plot": (self.plot, (".png", ".svg", ".pdf")),
        }
        for option, (path, endings) in wanted.items():
            if path is not None and path.suffix.lower() not in endings:
                raise InputError(
                    f"{option} {path}: give a name that ends in {' or '.join(endings)}."
                )
            if path is not None and (os.path.isdir(path) or not os.access(path.parent, os.W_OK)):
                raise InputError(f"{option} {path}: it cannot be written there. Check its folder.")

    def deliver(self, findings: "Findings") -> None:
        """Print the findings, write any plot and report, and apply `--max-risk`."""
        from gprisk.report import as_json, text

        print(
            as_json.dumps(as_json.findings_record(findings))
            if self.json
            else text.findings_text(findings)
        )
        if self.plot is not None:
            from gprisk.report import figures

            chosen = figures.curve_plots(findings) + figures.driver_plots(findings)
            chosen = chosen or figures.tradeoff_plots(findings)
            kind = self.plot.suffix[1:].lower()
            write_atomically(self.plot, figures.rendered(chosen, kind, tell))
        if self.report is not None:
            write_atomically(self.report, self._page(findings).encode(errors="backslashreplace"))
            tell(f"The report is in {self.report}")
        result = findings.assessment
        what = "The bound on the design's risk" if result.study.optimum else UPPER_END
        self.apply_gate(result.bound, result.gate, what)

    def apply_gate(self, upper: float, gate: float, what: str = UPPER_END) -> None:
        """Exit with status 3 if the upper end of the risk's interval exceeds `--max-risk`.

        `gate` is that end with the parts of unexplained failed runs counted as bad, and decides.
        """
        if self.max_risk is None or gate <= self.max_risk:
            return
        text = f"{what}, {gate:.3g}, exceeds --max-risk {self.max_risk:g}."
        if gate > upper:
            text += (
                f" It counts the parts at which runs fail as bad; without them it is {upper:.3g}. "
                'Settle that in the spec: missing = "fail", "pass", or "ignore" for runs that are '
                "lost at random."
            )
        tell(text)
        raise typer.Exit(3)

    def _page(self, findings: "Findings") -> str:
        from gprisk.report.page import page
        from gprisk.study.commands.fitted import with_history
        from gprisk.study.commands.sensitivity import drivers_of

        result = replace(findings.assessment, study=with_history(findings.assessment.study))
        drivers = findings.drivers
        varies = set(result.study.inputs.roles.values()) != {"constant"}
        if drivers is None and varies and not result.is_foregone:
            with reported("Finding the drivers") as progress:
                drivers = drivers_of(result.study, progress)
        command = shlex.join(["gprisk", *self.context.obj])
        return page(replace(findings, assessment=result, drivers=drivers), command)
