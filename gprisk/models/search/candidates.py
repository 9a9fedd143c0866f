"""Candidates for the hyperparameters, each with a discrete form, a raw vector and a score."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from gprisk.models.core.parameters import FAMILY


@dataclass(frozen=True)
class Candidates:
    """Sets of hyperparameters, `problems x candidates`. `+` joins two along the candidates.

    `score` is the penalised criterion, plus the Occam and prior penalties of any warp and
    directions. Lower is better, and a candidate with an infinite score is out of the search.
    """

    forms: np.ndarray  # with a last axis of 3
    raw: Tensor  # with a last axis for the parameters
    score: Tensor

    def __add__(self, other: "Candidates") -> "Candidates":
        return Candidates(
            np.hstack([self.forms, other.forms]),
            torch.cat([self.raw, other.raw], 1),
            torch.cat([self.score, other.score], 1),
        )

    def pick(self, chosen: Tensor) -> "Candidates":
        """Return the candidates with these indices, `problems x k`."""
        forms = np.take_along_axis(self.forms, chosen.cpu().numpy()[..., None], 1)
        raw = self.raw.take_along_dim(chosen[..., None], 1)
        return Candidates(forms, raw, self.score.take_along_dim(chosen, 1))

    def where(self, kept: np.ndarray | Tensor) -> "Candidates":
        """Return the same candidates, with an infinite score for those that are not `kept`."""
        kept = torch.as_tensor(kept, device=self.score.device)
        return Candidates(self.forms, self.raw, torch.where(kept, self.score, torch.inf))

    def best(self, count: int = 1) -> "Candidates":
        """Return each problem's `count` candidates with the lowest scores, the best first."""
        return self.pick(self.score.argsort(dim=1, stable=True)[:, :count])

    def best_of_each(self, families: list[int]) -> "Candidates":
        """Return each problem's best candidate of each of these kernel families."""
        each = [self.where(self.forms[..., FAMILY] == code).score for code in families]
        return self.pick(torch.stack(each, 1).nan_to_num(posinf=1e300).argmin(-1))

    def altered(self, part: int, value: int | np.ndarray) -> "Candidates":
        """Return a copy in which one part of every form has another value."""
        forms = self.forms.copy()
        forms[..., part] = value
        return Candidates(forms, self.raw.clone(), self.score)
