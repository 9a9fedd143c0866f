"""From the pilot's response to one of the same form, whose pieces and gates know all the runs."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gprisk.models.core.trends import term_count
from gprisk.models.discovery.explanations import Column, Explanation, Finding, rarer
from gprisk.models.discovery.levels import as_level
from gprisk.models.large import pilot
from gprisk.models.large.copies import without_copies
from gprisk.models.large.kernels import with_improved_kernel
from gprisk.models.large.membership import likeliest, membership
from gprisk.models.large.noise import with_any_scatter, with_pilots_scatter
from gprisk.models.local.fitting import fit_local
from gprisk.models.local.process import heaviest
from gprisk.models.process.fitting import Fitter, Observed
from gprisk.models.process.model import StudentProcess
from gprisk.models.responses.classifying import classify
from gprisk.models.responses.gates import Classifier, Coin, Gate
from gprisk.models.responses.pieces import Level, Piece, Surface
from gprisk.models.responses.scattered import ScatteredSurface
from gprisk.models.responses.tree import Response, Switch, fold

FEWEST_FOR_A_SURFACE = 50
"""A level that was known only roughly becomes a surface if the table has so many runs on it."""


@dataclass(frozen=True)
class Refiner:
    """Refines one output. `fitter` and `noise` are those of its pilot."""

    fitter: Fitter
    noise: str
    column: Column  # all its runs

    def __call__(self, response: Response, known_wild: Tensor) -> Explanation:
        """Take the pilot's response, and the runs that it has found wild, `n`."""
        response, column = likeliest(response), self.column
        pieces, places, is_wild = membership(response, column, known_wild)
        members = {piece: (places == at) & ~is_wild for at, piece in enumerate(pieces)}
        refined: dict[Piece, Response] = {}
        findings: list[Finding] = []
        for group in _sharing_a_process(pieces):
            found = self._piece(group, members)
            findings += found.findings
            for piece in group:
                refined[piece] = found.response
                if isinstance(piece, Surface) and isinstance(found.response, Surface):
                    refined[piece] = replace(found.response, sides=piece.sides)
        gates: dict[Gate, Gate] = {}
        for gate, (off, on) in _sides_of_gates(response, members).items():
            gates[gate] = self._gate(gate, off | on, on)
            if isinstance(gate, Classifier):
                findings.append(self._finding(gate, response, off | on, on))
        if is_wild.any():
            findings.append(Finding("wild", column.numbers(is_wild)))
        whole = fold(response, refined.__getitem__, gates.__getitem__, Switch)
        return Explanation(whole, 0.0, tuple(findings))

    def _piece(self, group: list[Piece], members: Mapping[Piece, Tensor]) -> Explanation:
        """Refit a level, a surface, or all the sides of jumps, which share their process."""
        first, marked = group[0], torch.stack([members[piece] for piece in group])
        is_own = marked.any(0)
        own = self.column if is_own.all() else self.column.where(is_own)
        if isinstance(first, Level):
            if not first.spread or not len(own.y):
                return Explanation(first, 0.0)
            if len(own.y) < FEWEST_FOR_A_SURFACE or is_own.all():
                return as_level(own.y, self.column.y[~is_own])
            own = without_copies(own, self._terms)
            process = self.fitter(self._rows(own, pilot.PILOT))[0]
            return self._surface(Surface(process, 0, own.rows), own)
        if first.sides:
            sides = own.X.new_tensor([x.sides for x in group if isinstance(x, Surface)])
            X = torch.cat([own.X, sides[marked[:, is_own].int().argmax(0)]], -1)
            own = own._replace(observed=own.observed._replace(X=X))
        own = without_copies(own, self._terms)
        if isinstance(first, ScatteredSurface):
            return with_pilots_scatter(first, own, self.noise, self.fitter.seed)
        return self._surface(replace(first, process=self._kernel(first, own), output=0), own)

    @property
    def _terms(self) -> int:
        X = self.column.X
        return term_count(self.fitter.trend, X[:2], [""] * X.shape[-1])

    def _rows(self, own: Column, count: int) -> Observed:
        """Return a pilot of a piece's runs."""
        return own.observed.rows(pilot.pilot_rows(own.observed, count, self.fitter.seed))

    def _kernel(self, surface: Surface, own: Column) -> StudentProcess:
        """Return a process of one output for a surface's runs, fitted to some or all of them."""
        process, output = surface.process, surface.output
        assert isinstance(process, StudentProcess)
        like = Fitter.like(process)
        fitter = replace(self.fitter, trend=like.trend, input_names=like.input_names)
        fitter = replace(fitter, sides=len(surface.sides))
        if not _stands_for(process, output, own.y):
            process, output = fitter(self._rows(own, pilot.PILOT))[0], 0
        if process.num_outputs == 1 and len(process.train_X) == len(own.y):
            return process
        more = self._rows(own, pilot.MOST_EXACT)
        improved = with_improved_kernel(heaviest(process, output), fitter, more)
        count = pilot.for_inputs(pilot.PILOT, own.X.shape[-1])
        if improved is None and (process.num_outputs > 1 or count > pilot.PILOT):
            return fitter(self._rows(own, count))[0]
        return improved or process

    def _surface(self, surface: Surface, own: Column) -> Explanation:
        """Carry a surface from the runs of its process to all its own, if those are more."""
        process, seed = surface.process, self.fitter.seed
        assert isinstance(process, StudentProcess)
        if torch.equal(process.train_Y[:, 0], own.y):
            return Explanation(replace(surface, rows=own.rows), 0.0)
        variances = own.observed.variances
        if variances is not None:
            scale = heaviest(process, 0).scale
            variances = variances[:, 0] * scale.slope(own.y)[0, 0].square()
            variances = variances if variances.any() else None
        local = fit_local(process, own.X, own.y, variances, seed, is_known=variances is not None)
        found = replace(surface, process=local, rows=own.rows)
        has_ends = found.least is not None or found.most is not None
        if self.noise != "auto" or own.observed.variances is not None or found.sides or has_ends:
            return Explanation(found, 0.0)
        return with_any_scatter(found, own, seed)

    def _gate(self, gate: Gate, reaches: Tensor, labels: Tensor) -> Gate:
        """Refit a gate to the `labels` of the runs that reach it."""
        if isinstance(gate, Coin):
            return Coin(float((labels.sum() + 0.5) / (reaches.sum() + 1)))
        runs = self.column.where(reaches)
        return classify(runs.X, runs.rows, labels[reaches], gate.prior.guide)[0]

    def _finding(self, gate: Gate, response: Response, reaches: Tensor, labels: Tensor) -> Finding:
        node = _node_of(gate, response)
        assert node is not None
        if not (isinstance(node.on, Level) and not node.on.spread):
            return Finding("jump", self.column.numbers(labels))
        if node is response and isinstance(node.off, Level) and not node.off.spread:
            return Finding("pass_fail", self.column.numbers(rarer(labels) & reaches))
        return Finding("plateau", self.column.numbers(labels))


def _stands_for(process: StudentProcess, output: int, y: Tensor) -> bool:
    """Whether a pilot's process has runs enough for these values, and any warp of it holds them."""
    seen = process.train_Y[:, output]
    is_within = seen.min() <= y.min() and y.max() <= seen.max()
    has_enough = len(y) > pilot.PILOT and 2 * len(seen) >= pilot.PILOT
    return has_enough and bool(is_within or process.field().scale.warp is None)


def _sharing_a_process(pieces: list[Piece]) -> list[list[Piece]]:
    groups: dict[int, list[Piece]] = {}
    for piece in pieces:
        shared = piece.process if isinstance(piece, Surface) and piece.sides else piece
        groups.setdefault(id(shared), []).append(piece)
    return list(groups.values())


def _sides_of_gates(
    response: Response, members: Mapping[Piece, Tensor]
) -> dict[Gate, tuple[Tensor, Tensor]]:
    """Mark the runs on each gate's first branch, and those on its second."""
    sides: dict[Gate, tuple[Tensor, Tensor]] = {}

    def blend(gate: Gate, off: Tensor, on: Tensor) -> Tensor:
        earlier = sides.get(gate, (off, on))  # the gate of a second jump stands on both sides
        sides[gate] = earlier[0] | off, earlier[1] | on
        return off | on

    fold(response, members.__getitem__, lambda gate: gate, blend)
    return sides


def _node_of(gate: Gate, response: Response) -> Switch | None:
    if not isinstance(response, Switch):
        return None
    if response.gate is gate:
        return response
    return _node_of(gate, response.off) or _node_of(gate, response.on)
