"""The plots that go with some findings, as files."""

import io
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import matplotlib
from matplotlib.figure import Figure

from gprisk.report import plots, residuals
from gprisk.report.findings import Findings

SIZE = 4.8, 3.3
MOST_MAPS, MOST_OUTPUTS = 4, 12


class Plot(NamedTuple):
    """A caption, and the function that draws its plot."""

    caption: str
    draw: Callable[..., Any]  # takes ax=


def curve_plots(findings: Findings) -> list[Plot]:
    if findings.curve is None:
        return []
    marks: dict[str, Any] = {
        "crossings": findings.asked.levels,
        "confidence": findings.asked.confidence,
    }
    return [Plot("The risk curve", partial(plots.plot_curve, findings.curve, **marks))]


def driver_plots(findings: Findings) -> list[Plot]:
    drivers = findings.drivers
    if drivers is None or drivers.pli is None:
        return []
    found = [
        Plot("How the risk moves with each input's law", partial(plots.plot_pli, drivers.pli)),
    ]
    if drivers.sobol is not None:
        found.append(Plot("Sobol' indices of failure", partial(plots.plot_sobol, drivers.sobol)))
    if (maps := drivers.maps) is not None:
        for name in maps.ranking()[:MOST_MAPS]:
            found.append(
                Plot(f"PLI of {name} along the curve", partial(plots.plot_pli_map, maps, name))
            )
    return found


def validation_plots(findings: Findings) -> list[Plot]:
    study = findings.assessment.study
    return [
        Plot(
            f"Leave-one-out predictions of {name}",
            partial(plots.plot_validation, study.model, name),
        )
        for name in study.file.output_names[:MOST_OUTPUTS]
    ]


def residual_plots(findings: Findings) -> list[Plot]:
    """Return the worst outputs' residuals: against the inputs that matter most, and their tails."""
    model, found = findings.assessment.study.model, []
    for each in residuals.worst_first(findings.assessment)[: residuals.MOST_OUTPUTS]:
        for name in [*each.uneven][: residuals.MOST_INPUTS] or each.inputs[:1]:
            draw = partial(plots.plot_residuals, model, each.output, name)
            found.append(Plot(f"Leave-one-out residuals of {each.output} against {name}", draw))
        draw = partial(plots.plot_tails, model, each.output)
        found.append(Plot(f"Normal quantile plot of the residuals of {each.output}", draw))
    return found


def rendered(chosen: list[Plot], kind: str) -> bytes:
    """Return one figure of the plots, two to a row, as "png", "svg" or "pdf"."""
    columns, rows = min(len(chosen), 2), -(-len(chosen) // 2)
    content = io.BytesIO()
    with matplotlib.rc_context({"svg.hashsalt": "gprisk", "text.usetex": False, "font.size": 9.5}):
        figure = Figure((SIZE[0] * columns, SIZE[1] * rows), layout="constrained")
        for at, plot in enumerate(chosen, 1):
            plot.draw(ax=figure.add_subplot(rows, columns, at))
        nothing = dict.fromkeys(("Date", "Creator", "Type", "Format")) if kind == "svg" else None
        figure.savefig(content, format=kind, dpi=160, metadata=nothing)
    return content.getvalue()
