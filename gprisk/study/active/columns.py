"""Which of a simulator's outputs a study models, and under which names it records them."""

import math
from collections.abc import Sequence
from typing import Any

from gprisk.errors import InputError
from gprisk.numerics.arguments import as_tensor, column_names, find_column
from gprisk.risk import Spec
from gprisk.study.active.journal import Outcome


class Columns:
    """Outputs without names are recorded as "0", "1" and so on."""

    def __init__(self, specs: Sequence[Spec], names: Sequence[str] | None) -> None:
        outputs = [spec.output for spec in specs]
        named = [output for output in outputs if isinstance(output, str)]
        self.given = names is not None
        self.names = list(names) if names is not None else list(dict.fromkeys(named)) or None
        self.only_one = None in outputs
        keys = [self._key(output) for output in outputs]
        self.modelled = sorted(set(keys), key=self.names.index if self.names else int)
        self.specs = [spec.on(key) for spec, key in zip(specs, keys, strict=True)]

    def outcomes(self, Y: Any, count: int) -> list[Outcome]:
        """Return the outcomes of `count` runs, whose outputs are Y. NaN marks a failed run."""
        held = column_names(Y) if self.names and not self.given and hasattr(Y, "keys") else None
        names = list(held) if held and set(self.modelled) <= set(held) else self.names
        values = as_tensor(Y, "Y", names=names)
        if values.dim() < 2:
            values = values.reshape(1, -1) if count == 1 else values.reshape(-1, 1)
        width = values.shape[-1]
        fits = width == len(names) if names else width > int(self.modelled[-1])
        if values.dim() != 2 or len(values) != count or not fits or (self.only_one and width > 1):
            raise InputError(
                f"Y has the shape {tuple(values.shape)}, for {count} runs and specs on the outputs "
                f"{', '.join(self.modelled)}. Give a row for each run and a column for each "
                "output. With several, each Spec needs output=, and output_names in fit_options "
                "names them."
            )
        rows = [
            dict(zip(names or map(str, range(width)), row, strict=True)) for row in values.tolist()
        ]
        return [Outcome(row, self._complaint(row)) for row in rows]

    def _complaint(self, row: dict[str, float]) -> str:
        return "; ".join(
            f"output {k} is {row[k]}" for k in self.modelled if not math.isfinite(row[k])
        )

    def _key(self, output: int | str | None) -> str:
        if self.names is None:
            return str(find_column("Spec: output", output or 0, None, 2**31))
        return self.names[find_column("Spec: output", output or 0, self.names, len(self.names))]
