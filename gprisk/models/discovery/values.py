"""What the values of an output show by themselves: two values only, ties, or a wide gap.

Unless a function says otherwise, it takes `problems x n` values, and marks problems or runs.
"""

import math

import torch
from torch import Tensor

LEAST_FLAGS = 6
"""So many runs must have one of two values, before that is more than chance."""

LEAST_TIES = 3

FILL_VALUES = ("3.40e+38", "9.97e+36", "9.91e+37")
"""The largest float32, netCDF's fill value, and an instrument's "not a number" under SCPI."""

GAP_OVER_STD, GAP_OVER_REACH = 2.5, 0.7
"""A gap must be this wide, against the bulk's std and against its own distance from the bulk."""


def is_binary(values: Tensor, is_coarse: Tensor) -> Tensor:
    """Return whether each output is a flag, `problems`.

    In a coarse design a smooth output may have two values too, so there only 0 and 1 make a flag.
    So too if one value occurs just once, as a force does that only one run brings into contact.
    """
    least, most = values.aminmax(dim=-1, keepdim=True)
    has_two = ((values == least) | (values == most)).all(-1) & (most > least)[:, 0]
    has_two &= ((values == least).sum(-1) > 1) & ((values == most).sum(-1) > 1)
    is_zero_or_one = ((values == 0) | (values == 1)).all(-1)
    return (is_zero_or_one | (has_two & ~is_coarse)) & (values.shape[-1] >= LEAST_FLAGS)


def tied(values: Tensor) -> Tensor:
    """Mark the runs that share the commonest value, unless rounding could explain that.

    Rounding ties many values, and a floor or a sentinel ties one or two. Of a few widely spaced
    levels, the commonest is marked too.
    """
    in_order = values.sort(-1).values
    counts = torch.searchsorted(in_order, in_order, right=True)
    counts = counts - torch.searchsorted(in_order, in_order)
    most, at = counts.max(-1, keepdim=True)
    commonest, is_end = in_order.gather(-1, at), torch.zeros_like(counts, dtype=torch.bool)
    is_end |= (in_order == in_order[:, :1]) | (in_order == in_order[:, -1:])
    runner_up = (counts * ~(is_end | (in_order == commonest))).amax(-1, keepdim=True)
    stands_out = (most >= LEAST_TIES) & (most > 2 * runner_up + (runner_up > 1))
    gaps = in_order.diff(dim=-1)
    narrowest = gaps.where(gaps > 0, math.inf).amin(-1, keepdim=True)
    is_uneven = (gaps.amax(-1, keepdim=True) > 1.01 * narrowest) & (most >= LEAST_TIES)
    has_few_levels = (gaps > 0).sum(-1, keepdim=True) <= min(3, values.shape[-1] // 8)
    is_marked = (stands_out | (has_few_levels & is_uneven)) & (most < values.shape[-1])
    return (values == commonest) & is_marked


def is_tied_at_an_end(values: Tensor) -> Tensor:
    """Return whether the least or the greatest value is repeated, as rounding would not have it."""
    in_order = values.sort(-1).values
    repeats = in_order.diff(dim=-1) == 0
    at_ends = [repeats & (in_order[:, 1:] == end) for end in in_order[:, [0, -1]].split(1, -1)]
    inside = repeats & ~(at_ends[0] | at_ends[1])
    most = torch.maximum(*(each.sum(-1) for each in at_ends))
    # Rounding ties the values in the middle first, where they lie closest.
    return (most > 0) & ((inside.sum(-1) == 0) | tied(values).any(-1))


def beyond_a_gap(values: Tensor) -> Tensor:
    """Mark the runs that a wide gap parts from the bulk, which is the shortest half of them."""
    in_order, half = values.sort(-1).values, values.shape[-1] // 2
    width, start = (in_order[:, half:] - in_order[:, :-half]).min(-1, keepdim=True)
    return _beyond_a_gap(values, in_order.gather(-1, start) + width / 2, width)


def beyond_a_gap_from(values: Tensor, bulk: Tensor) -> Tensor:
    """Mark those of `n` values that a wide gap parts from the range of the marked `bulk`.

    The bulk is taken to fill its range evenly, so that half of the range holds half of it.
    """
    least, most = values[bulk].aminmax()
    return _beyond_a_gap(values[None], (least + most) / 2, (most - least) / 2)[0] & ~bulk


def _beyond_a_gap(values: Tensor, middle: Tensor, width: Tensor) -> Tensor:
    """Mark the runs beyond a gap, for a bulk with this middle and interquartile range."""
    in_order = values.sort(-1).values
    below, above = in_order[:, :-1], in_order[:, 1:]
    reach = torch.minimum((below - middle).abs(), (above - middle).abs())
    least_gap = torch.maximum(GAP_OVER_STD * width / 1.349, GAP_OVER_REACH * reach)
    is_wide = (above - below > least_gap) & (width > 0)
    top = above.where(is_wide & (above > middle), math.inf).amin(-1, keepdim=True)
    bottom = below.where(is_wide & (below < middle), -math.inf).amax(-1, keepdim=True)
    return (values >= top) | (values <= bottom)


def sentinels(values: Tensor) -> Tensor:
    """Mark, among `n` values, those that programs write to mean none, if far from the others."""
    sizes = values.abs()
    has_nines = sizes.log10().frac() > math.log10(9.8)  # this spares a look at most values
    candidates = values[(sizes >= 99) & (has_nines | (sizes >= 1e19))].unique().tolist()
    usual = [x for x in candidates if _is_usual_sentinel(x)]
    marked = torch.isin(values, values.new_tensor(usual))
    rest = values[~marked & ~values.isnan()]
    if not usual or not len(rest):
        return torch.zeros_like(marked)
    least, most = rest.aminmax()
    return marked & (torch.maximum(least - values, values - most) > most - least)


def _is_usual_sentinel(value: float) -> bool:
    """Whether it is like −999, 9999 or 1e30, or is the largest number of its type."""
    size = abs(value)
    digits = f"{size:.12e}".split("e")[0].replace(".", "").rstrip("0")
    is_all_nines = len(digits) >= 3 and set(digits) == {"9"}
    is_huge = size > 1e100 or (size >= 1e19 and (is_round(value) or f"{size:.2e}" in FILL_VALUES))
    return is_all_nines or is_huge or value in (-99, -999.25)


def is_round(value: float) -> bool:
    """Whether a number has at most two significant digits, as few computed values do."""
    return float(f"{value:.1e}") == value
