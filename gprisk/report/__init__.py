"""Results as text, JSON, plots and a page. Each plot takes and returns Matplotlib axes."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gprisk.report.drawing.costs import plot_tradeoff
    from gprisk.report.drawing.plots import (
        plot_curve,
        plot_density,
        plot_history,
        plot_pli,
        plot_pli_map,
        plot_residuals,
        plot_sobol,
        plot_tails,
        plot_validation,
    )

__all__ = [
    "plot_curve",
    "plot_density",
    "plot_history",
    "plot_pli",
    "plot_pli_map",
    "plot_residuals",
    "plot_sobol",
    "plot_tails",
    "plot_tradeoff",
    "plot_validation",
]


def __getattr__(name: str) -> Any:
    """Load Matplotlib only when a plot is asked for."""
    if name not in __all__:
        raise AttributeError(f"module 'gprisk.report' has no attribute {name!r}")
    home = "costs" if name == "plot_tradeoff" else "plots"
    return getattr(import_module(f"gprisk.report.drawing.{home}"), name)
