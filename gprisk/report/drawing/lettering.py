"""Keeping a finished figure's text legible: fonts for other scripts, and ticks that stay apart."""

from contextlib import suppress
from itertools import pairwise

from matplotlib import font_manager
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

from gprisk.report.drawing.axes import LEVELS

FAMILY = "sans-serif"
LEAST_GAP = 0.5
"""The room between two labels of a level axis, as a share of their height."""

MOST_PASSES = 4


def find_fonts(figure: Figure) -> set[str]:
    """Let the text fall back on installed fonts, and return the characters that none has."""
    texts = figure.findobj(Text)
    usual = FT2Font(font_manager.findfont(font_manager.FontProperties(family=[FAMILY])))
    lacking = _lacking({c for text in texts for c in text.get_text() if c != "\n"}, usual)
    if not lacking:
        return lacking
    families = [FAMILY]
    plain = (x for x in font_manager.fontManager.ttflist if x.style == "normal" and x.weight == 400)
    for entry in sorted(plain, key=lambda x: ("Sans" not in x.name, x.name)):
        # Matplotlib's font of last resort has a box for every character.
        if lacking and not entry.name.startswith("Last Resort"):
            with suppress(OSError, RuntimeError):  # it was removed or damaged since it was listed
                if (rest := _lacking(lacking, FT2Font(entry.fname))) != lacking:
                    lacking, families = rest, [*families, entry.name]
    for text in texts:
        text.set_fontfamily(families)
    return lacking


def part_ticks(figure: Figure) -> None:
    """Lay the figure out, and turn or thin the labels of any level axis on which they crowd."""
    for _ in range(MOST_PASSES):
        figure.draw_without_rendering()
        crowded = [ax.xaxis for ax in figure.axes if _is_crowded(ax.xaxis)]
        if not crowded:
            return
        for axis in crowded:
            places, labels = zip(*_shown(axis), strict=True)
            if axis.get_gid() == LEVELS and not labels[0].get_rotation():
                axis.set_tick_params(labelrotation=90)
                continue
            first = int(0 in places[1::2])
            axis.set_ticks(places[first::2], [label.get_text() for label in labels[first::2]])


def _lacking(characters: set[str], font: FT2Font) -> set[str]:
    return {c for c in characters if not font.get_char_index(ord(c))}


def _shown(axis: Axis) -> list[tuple[float, Text]]:
    low, high = sorted(axis.get_view_interval())
    slack = 1e-9 * (high - low)
    pairs = zip(axis.get_majorticklocs(), axis.get_majorticklabels(), strict=False)
    return [(x, text) for x, text in pairs if low - slack <= x <= high + slack and text.get_text()]


def _is_crowded(axis: Axis) -> bool:
    boxes = sorted((label.get_window_extent() for _, label in _shown(axis)), key=lambda x: x.x0)
    return any(b.x0 - a.x1 < LEAST_GAP * min(a.height, a.width) for a, b in pairwise(boxes))
