"""The explanations of one output: a flag, a plateau, runs far from the rest, or jumps."""

from dataclasses import dataclass, replace

from torch import Tensor

from gprisk.errors import InputError
from gprisk.models.core.field import Field
from gprisk.models.core.trends import RepeatedTerms, runs_for_variance, term_count
from gprisk.models.discovery import odd_runs, values
from gprisk.models.discovery.explanations import Column, Explanation, averaged
from gprisk.models.discovery.jumps import with_jumps
from gprisk.models.discovery.levels import as_flag, as_level, price_of_a_place
from gprisk.models.discovery.noisy import Ends, with_scatter
from gprisk.models.discovery.screening import (
    LEAST_RUNS,
    Misfit,
    can_be_scanned,
    is_coarse,
    may_scatter,
)
from gprisk.models.process.fitting import Fitter
from gprisk.models.responses.pieces import Surface
from gprisk.models.responses.scattered import ScatteredSurface
from gprisk.models.responses.tree import main_surface
from gprisk.numerics.spread import rounding_step
from gprisk.numerics.ties import censored_sides

MOST_DEPTH = 3
"""Runs are split off at most so many times, as for a floor, a ceiling and a sentinel."""

FEWEST_FOR_A_SURFACE = 8

HEAVY_TAILS = 6.0
"""Above this kurtosis, any wide gap or stray run may be only a long tail, which a warp explains."""

BROAD = 0.25
"""If even the typical run is missed by this share of the std, scatter is tried before all else."""

NOISY_PLATEAU = 0.05, 0.3
"""Ties are no plateau if the other runs have this much fitted noise, or leave-one-out errors of
this size. Both are shares of their std."""


@dataclass(frozen=True)
class Explainer:
    """Explains the runs of one output. The options are as in `fit`."""

    fitter: Fitter
    response: str
    outliers: str
    noise: str = "auto"
    censor: str | Ends | None = "auto"

    @property
    def insists(self) -> bool:
        """Whether the user has asked for more than a smooth response with plain noise."""
        is_asked = self.noise == "varying" or isinstance(self.censor, tuple)
        return is_asked or self.response not in ("auto", "smooth")

    def __call__(self, column: Column, smooth: Explanation | None, depth: int = 0) -> Explanation:
        """Return the average of the explanations. `smooth` is that of a fit already made."""
        if self._is_binary(column):
            return as_flag(column)
        smooth = smooth or self._surface(column)
        if (ends := self._censored_at(column)) is not None:
            return with_scatter(column, smooth, self.fitter, self.noise, ends)
        is_off = self.response == "smooth" and self.outliers == "keep"
        if is_off or depth == MOST_DEPTH or len(column.y) < LEAST_RUNS:
            return self._with_noise(column, smooth)
        ties = values.tied(column.y[None])[0]
        if ties.any() and not _are_expected(column, ties):
            return self._plateau(column, ties, depth) or smooth
        if self.fitter.kernel is not None:  # a user's kernel has no evidence to compare
            return self._with_noise(column, smooth)
        assert isinstance(smooth.response, Surface)
        if Misfit.of(smooth.response.field).typical > BROAD:
            return averaged(self._rivals(column, smooth, self._with_noise(column, smooth), depth))
        first, *others = self._rivals(column, smooth, smooth, depth)
        # A rival that gains more than 1 a run has found something other than scatter, unless it
        # needed scatter to do so.
        leaders = [x.response for x in others if x.deviance < smooth.deviance - len(column.y)]
        if first is smooth and all(isinstance(main_surface(x), ScatteredSurface) for x in leaders):
            first = self._with_noise(column, smooth)
            if first is not smooth and leaders:  # the runs that they set apart may be its tails
                return averaged(self._rivals(column, smooth, first, depth))
        return averaged([first, *others])

    def _with_noise(self, column: Column, smooth: Explanation) -> Explanation:
        """Return the explanation by scatter, if the runs or the user call for one."""
        assert isinstance(smooth.response, Surface)
        if column.observed.variances is not None or self.noise == "constant":
            return smooth
        if self.noise == "auto" and not may_scatter(smooth.response.field, column.y[None]):
            return smooth
        has_repeats = 2 * len(column.X.unique(dim=0)) <= len(column.X)
        return with_scatter(column, smooth, self.fitter, self.noise, is_wanted=has_repeats)

    def _censored_at(self, column: Column) -> Ends | None:
        """Return the floor and the ceiling of a censored signal, or None if it is not one.

        Ties at an end are censored if the other runs are noisy. Otherwise they are a plateau.
        """
        if self.censor != "auto":
            assert not isinstance(self.censor, str)
            return self.censor
        if len(column.y) < LEAST_RUNS or column.observed.variances is not None:
            return None
        sides = column.y.new_tensor(censored_sides(column.X.cpu().numpy(), column.y.cpu().numpy()))
        seen = sides == 0
        floor, ceiling = (
            float(column.y[ties][0]) if ties.any() and not _are_far(column, ties) else None
            for ties in (sides < 0, sides > 0)
        )
        if floor is ceiling is None or seen.sum() < FEWEST_FOR_A_SURFACE:
            return None
        try:
            between = self._surface(column.where(seen)).response
        except InputError:  # they are too few, or too much alike, for the trend
            return None
        assert isinstance(between, Surface)
        return (floor, ceiling) if _is_noisy(between) else None

    def _rivals(
        self, column: Column, smooth: Explanation, first: Explanation, depth: int
    ) -> list[Explanation]:
        """Return `first`, which is `smooth` or has scatter, and then any rivals to it."""
        assert isinstance(smooth.response, Surface)
        field, is_asked = smooth.response.field, self.response == "piecewise" and not depth
        misfit, found = Misfit.of(field), [first]
        if not (misfit.is_rough or is_asked):
            return found
        evened = _evened(column, field)
        scatter = None if first is smooth else first
        odd = None
        if parted := self._odd_runs(column, evened, misfit, scatter, depth):
            odd, main = parted
            if apart := self._apart(column, odd, main, first):
                found.append(apart)
                if odd_runs.any_is_out_of_sight(column, odd):
                    return found
        if (
            self.response != "smooth"
            and not callable(self.fitter.trend)
            and can_be_scanned(column.X)
        ):
            to_beat = min(each.deviance for each in found)
            found += with_jumps(column, evened, self.fitter, to_beat, is_asked, odd)
        if scatter and not parted and any(each.deviance < scatter.deviance for each in found):
            # Scatter that has lost to a jump no longer accounts for the odd runs.
            parted = self._odd_runs(column, evened, misfit, None, depth)
            if parted and (apart := self._apart(column, *parted, first)):
                found.append(apart)
        has_kink = field.scale.kink is not None and bool(field.scale.kink[..., 1].any())
        return found[1:] if is_asked and found[1:] and not has_kink else found

    def _is_binary(self, column: Column) -> bool:
        if self.response == "smooth":
            return False
        return self.response == "binary" or bool(
            values.is_binary(column.y[None], is_coarse(column.X))
        )

    def _surface(self, column: Column) -> Explanation:
        return Explanation.smooth(self.fitter(column.observed)[0], 0, column.rows)

    def _part(self, column: Column, others: Tensor, depth: int) -> Explanation:
        """Explain some of the runs by themselves. `others` are the values of the rest."""
        terms = term_count(self.fitter.trend, column.X, [""] * column.X.shape[-1])
        is_few = len(column.y) < max(FEWEST_FOR_A_SURFACE, runs_for_variance(terms))
        if is_few or len(column.y.unique()) == 1:
            return as_level(column.y, others)
        try:
            return self(column, None, depth + 1)
        except RepeatedTerms:
            return as_level(column.y, others)

    def _plateau(self, column: Column, ties: Tensor, depth: int) -> Explanation | None:
        """Explain runs that share a value."""
        value, rest = float(column.y[ties][0]), column.y[~ties]
        main = self._part(column.where(~ties), column.y[ties], depth)
        surface = main_surface(main.response)
        if surface is not None and not _are_far(column, ties) and _is_noisy(surface):
            return None
        if main.response is surface and not rest.min() < value < rest.max():
            end = (
                replace(surface, least=value)
                if value < rest.min()
                else replace(surface, most=value)
            )
            main = replace(main, response=end)
        return self._split(column, ties, main, as_level(column.y[ties], rest))

    def _odd_runs(
        self,
        column: Column,
        evened: Tensor,
        misfit: Misfit,
        scatter: Explanation | None,
        depth: int,
    ) -> tuple[Tensor, Explanation] | None:
        """Mark the runs beyond a gap, or else any strays, and explain the other runs.

        If the gap dissolves, any wild runs that the bulk's fit found are marked with the strays.
        If the output has an explanation by `scatter`, a marked run must lie beyond its tails.
        """
        odd = odd_runs.beyond_gaps(column, evened)
        if odd_runs.are_scatter(column, odd, scatter):
            return None
        odd, main = self._unreached(column, odd, depth)
        if not odd.any():
            odd = odd_runs.strays(column, evened, misfit) | odd_runs.taken_for_wild(column, main)
            if odd_runs.are_scatter(column, odd, scatter):
                return None
            odd, main = self._unreached(column, odd, depth)
        return (odd, main) if main and odd.any() else None

    def _unreached(
        self, column: Column, odd: Tensor, depth: int
    ) -> tuple[Tensor, Explanation | None]:
        """Return the odd runs that the bulk's surface does not reach, and the bulk's last fit.

        That fit is of all the other runs. But if none stays odd, it lacks the last that rejoined.
        """
        main = None
        while odd.any():
            main = self._part(column.where(~odd), column.y[odd], depth)
            surface = main_surface(main.response)
            still = odd_runs.beyond_its_reach(column, odd, surface) if surface else odd
            if still.equal(odd):
                break
            odd = still
        return odd, main

    def _apart(
        self, column: Column, odd: Tensor, main: Explanation, rival: Explanation
    ) -> Explanation | None:
        """Explain runs that lie far from the rest, unless their values alone lose to `rival`."""
        if main_surface(main.response) is None:
            return None
        far, rest = column.y[odd], column.y[~odd]
        own = self._part(column.where(odd), rest, MOST_DEPTH - 1)
        if isinstance(own.response, Surface):  # it must not reach back over the gap
            least = float(far.min() + rest.max()) / 2 if far.min() > rest.max() else None
            most = float(far.max() + rest.min()) / 2 if far.max() < rest.min() else None
            own = replace(own, response=replace(own.response, least=least, most=most))
            own = own.costing(price_of_a_place(far, rest))
        own = min(own, as_level(far, rest), key=lambda x: x.deviance)
        if main.deviance + own.deviance > rival.deviance:
            return None
        return self._split(column, odd, main, own)

    def _split(
        self, column: Column, marked: Tensor, main: Explanation, own: Explanation
    ) -> Explanation | None:
        """Average two readings of the marked runs: a region of their own, or values not real."""
        real, surface = odd_runs.as_region(column, marked, main, own), main_surface(main.response)
        allowed = real if self.response != "smooth" else None
        if self.outliers == "keep" or not (surface and odd_runs.are_gross(column, marked, surface)):
            return allowed
        glitches = odd_runs.as_glitches(column, marked, main)
        return averaged([glitches, real]) if glitches.deviance < real.deviance or allowed else None


def _evened(column: Column, field: Field) -> Tensor:
    """Return the values to scan, `n`: the output's own, or the latent ones if its tail is long."""
    squares = (column.y - column.y.mean()).square()
    if field.scale.warp is None or squares.square().mean() < HEAVY_TAILS * squares.mean().square():
        return column.y
    return field.targets[0, field.weights.argmax()]


def _are_far(column: Column, ties: Tensor) -> bool:
    rest = column.y[~ties]
    spread = rest.std() if len(rest) > 1 else 0.0
    return bool((rest - column.y[ties][0]).abs().min() > values.GAP_OVER_STD * spread)


def _are_expected(column: Column, ties: Tensor) -> bool:
    """Whether repeated inputs, a coarse design or rounding would tie these runs anyway."""
    if len(column.X[ties].unique(dim=0)) < values.LEAST_TIES:
        return True
    is_rounded = len(column.y.unique()) > 4 and rounding_step(column.y) > 0
    return not _are_far(column, ties) and bool(is_coarse(column.X) or is_rounded)


def _is_noisy(surface: Surface) -> bool:
    field = surface.field
    noise = (field.weights * (field.noise * field.variance).sqrt()).sum()
    return bool(noise > NOISY_PLATEAU[0] or Misfit.of(field).error > NOISY_PLATEAU[1])
