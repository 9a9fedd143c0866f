"""The plots that go with some findings, as files."""

import io
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from itertools import islice
from typing import Any, NamedTuple, Self

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gprisk.models.categories.indicators import Categories
from gprisk.models.core.validation import Validation
from gprisk.report.blocks import drivers, residuals, specs
from gprisk.report.drawing import charts, costs, plots
from gprisk.report.drawing.axes import LONGEST_TICK, lettered
from gprisk.report.drawing.lettering import find_fonts, part_ticks
from gprisk.report.findings import Findings
from gprisk.study.active.steps.stopping import GoalStep
from gprisk.study.commands.appraisal.capability import Capability
from gprisk.study.commands.assess import Assessment, OutputCheck
from gprisk.study.commands.fitted import FittedStudy

WIDTH, HEIGHT = 4.4, 3.0
MOST_MAPS, MOST_CORNERS = 4, 8

STYLE: dict[Any, Any] = {
    "svg.hashsalt": "gprisk",
    "svg.fonttype": "none",  # the browser sets the text, in whatever font has its script
    "text.usetex": False,
    "font.family": "sans-serif",
    "font.size": 9.5,
}


class Plot(NamedTuple):
    """A caption, and the function that draws its plot."""

    caption: str
    draw: Callable[..., Any]  # takes ax=
    height: float = HEIGHT


class Checked(NamedTuple):
    """What the plots ask of a model, with its validation done once for all of them."""

    validation: Validation
    input_names: Sequence[str] | None
    output_names: Sequence[str] | None
    categories: Categories

    @classmethod
    def of(cls, result: Assessment) -> Self:
        model = result.study.model
        return cls(result.validation, model.input_names, model.output_names, model.categories)

    def validate(self) -> Validation:
        return self.validation


def curve_plots(findings: Findings) -> list[Plot]:
    if findings.curve is None:
        return []
    curve, asked = findings.curve, findings.asked

    def draw(ax: Axes) -> None:
        marks: dict[str, Any] = {"crossings": asked.levels, "confidence": asked.confidence}
        plots.plot_curve(curve, ax, unit=findings.curve_unit, **marks)
        ax.set_ylabel(f"probability of {findings.event}".replace(" at any", "\nat any"))

    return [Plot("The risk curve", draw, 3.4)]


def tradeoff_plots(findings: Findings) -> list[Plot]:
    optimum = findings.assessment.study.optimum
    if optimum is None or optimum.cost is None:
        return []
    return [Plot("Cost against risk", partial(costs.plot_tradeoff, optimum), 3.4)]


def history_plots(study: FittedStudy) -> list[Plot]:
    """Return the risk as runs were added, or for a design with a cost, that cost."""
    steps = study.history
    if any(isinstance(x, GoalStep) and x.feasible and x.cost is not None for x in steps):
        return [Plot("The least cost as runs were added", partial(costs.chart_costs, steps))]
    return [Plot("The risk as runs were added", partial(plots.plot_history, steps))] * bool(steps)


def density_plot(result: Assessment) -> Plot:
    """Return the density of the risk, whose height means nothing to a reader and has no ticks."""
    return Plot(
        "The density of the risk",
        lambda ax: plots.plot_density(result.risk, ax).set_yticks([]),
        2.3,
    )


def distribution_plots(result: Assessment) -> list[Plot]:
    """Return each shown output's distribution over the parts, against its limits."""
    return [_distribution(result, x) for x in specs.shown(result) if x.capability is not None]


def _distribution(result: Assessment, output: OutputCheck) -> Plot:
    rows = [(own, "") for own in output.capabilities]
    if len(rows) > 1:
        kept = output.worst_first()[:MOST_CORNERS]
        rows = [(own, _cpk(own)) for own in output.capabilities if own in kept]
    figures = f"{specs.risk_cells(output.risk)[0]} fail", _cpk(output.capability)
    title = f"{lettered(output.name, LONGEST_TICK)}: {', '.join(filter(None, figures))}"
    if len(rows) < len(output.capabilities):
        title += f"\nthe worst {len(rows)} of {len(output.capabilities):,} corners"
    unit = result.study.file.unit_of(output.name)
    draw = partial(charts.chart_distribution, output.spec, rows, title, unit)
    caption = f"The distribution of {output.name} over the parts, against its limits"
    return Plot(caption, draw, max(2.3, 1.1 + 0.36 * len(rows)))


def _cpk(capability: Capability | None) -> str:
    cell = specs.cpk_cell(capability)
    return cell and f"Cpk {cell}"


def driver_plots(findings: Findings) -> list[Plot]:
    """Return the charts of the drivers and categories, with PLI's own if it was asked for."""
    result, own, found = findings.assessment, findings.drivers, []
    if own is None:
        return []
    if own.gradient is not None and (slopes := drivers.slopes(own.gradient)):
        found.append(Plot("The yield's slope in each input", partial(charts.chart_slopes, slopes)))
    if own.pli is None:
        return found
    draw: Callable[..., Any]
    labels, risks = drivers.moves(result, own.pli)
    if risks := dict(islice(risks.items(), drivers.rows_for(own))):
        draw = partial(charts.chart_moves, labels, risks, result.risk.mean)
        found.append(Plot("The risk if one input's law is changed", draw))
    for name, each in drivers.levels(result, own.pli).items():
        shown = dict(islice(each.items(), drivers.MOST_LEVELS))
        draw = partial(charts.chart_levels, name, shown, result.risk.mean)
        found.append(Plot(f"The risk at each level of {name}", draw))
    if own.sobol is not None:
        found.append(Plot("Sobol' indices of failure", partial(plots.plot_sobol, own.sobol)))
    if own.is_asked_for and own.pli.names:
        draw = partial(plots.plot_pli, own.pli)
        found.append(Plot("How the risk moves with each input's law", draw))
    if (maps := own.maps) is not None:
        for name in maps.ranking()[:MOST_MAPS]:
            draw = partial(plots.plot_pli_map, maps, name, unit=findings.curve_unit)
            found.append(Plot(f"PLI of {name} along the curve", draw))
    return found


def validation_plots(result: Assessment) -> list[Plot]:
    model, unit_of = Checked.of(result), result.study.file.unit_of
    return [
        Plot(
            f"Leave-one-out predictions of {output.name}",
            partial(plots.plot_validation, model, output.name, unit=unit_of(output.name)),
        )
        for output in specs.shown(result)
    ]


def residual_plots(result: Assessment) -> list[Plot]:
    """Return the worst outputs' residuals: against the inputs that matter most, and their tails."""
    model, unit_of, found = Checked.of(result), result.study.file.unit_of, []
    for each in residuals.worst_first(result)[: residuals.MOST_OUTPUTS]:
        for name in [*each.uneven][: residuals.MOST_INPUTS] or each.inputs[:1]:
            draw = partial(plots.plot_residuals, model, each.output, name, unit=unit_of(name))
            found.append(Plot(f"Leave-one-out residuals of {each.output} against {name}", draw))
        draw = partial(plots.plot_tails, model, each.output)
        found.append(Plot(f"Normal quantile plot of the residuals of {each.output}", draw))
    return found


def rendered(chosen: list[Plot], kind: str, tell: Callable[[str], None] | None = None) -> bytes:
    """Return one figure of the plots, in a row or else in two columns, as "png", "svg" or "pdf".

    Only an SVG file leaves its text to the reader's fonts. For the others, `tell` is told of any
    characters that no installed font has.
    """
    columns = len(chosen) if len(chosen) <= 3 else 2
    rows = -(-len(chosen) // columns)
    size = WIDTH * columns, max(plot.height for plot in chosen) * rows
    content = io.BytesIO()
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        figure = Figure(size, layout="constrained")
        for at, plot in enumerate(chosen, 1):
            plot.draw(ax=figure.add_subplot(rows, columns, at))
        lacking = find_fonts(figure)
        part_ticks(figure)
        figure.set_layout_engine("none")
        nothing = dict.fromkeys(("Date", "Creator", "Type", "Format")) if kind == "svg" else None
        figure.savefig(content, format=kind, dpi=160, metadata=nothing)
    if lacking and kind != "svg" and tell is not None:
        tell(
            f"Matplotlib knows no font with {''.join(sorted(lacking)[:8])}, so the plot has boxes "
            "for them. Write it as .svg, whose text a browser sets."
        )
    return content.getvalue()
