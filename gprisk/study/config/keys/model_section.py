"""The section [model] of the study file, and the keywords of `fit` that it stands for."""

import math
from collections.abc import Sequence
from typing import Annotated, Any

from pydantic import field_validator

from gprisk.errors import way_out
from gprisk.study.config.keys.patterns import UnfitKey, keys_by_output, listed, same_name
from gprisk.study.config.keys.section import Section, one_of

KERNELS = ("matern12", "matern32", "matern52", "rbf", "gamma_exponential", "rational_quadratic")
NOISES, CENSORS, ENDS = ("auto", "constant", "varying"), ("auto", "none"), ("floor", "ceiling")

BY_OUTPUT = ("noise", "response", "censor")
"""These keys take one value, or a table of values by output."""

Response = Annotated[str, one_of("auto", "smooth", "piecewise", "binary")]

CENSOR_FORMS = (
    'Give "auto", "none", [floor, ceiling] with -inf or inf for an open end, or { floor = 0.5 }; '
    "or one of those for some outputs, as in { y = [0.5, 2] }."
)


class ModelSection(Section):
    """The section [model], which holds keywords of `fit`. `censor` is kept as `fit` takes it."""

    kernel: Annotated[str, one_of("auto", *KERNELS)] = "auto"
    trend: Annotated[str | list[str], one_of("constant", "linear", "quadratic")] = "constant"
    noise: Any = "auto"
    field: Annotated[str, one_of("student", "gaussian", "simple")] = "student"
    hyperparameters: Annotated[str, one_of("auto", "mode", "average")] = "auto"
    directions: Annotated[str, one_of("auto", "axes", "learned")] = "auto"
    transform: Annotated[str, one_of("auto", "none", "log", "boxcox")] = "auto"
    response: Response | dict[str, Response] = "auto"
    outliers: Annotated[str, one_of("auto", "keep")] = "auto"
    censor: Any = "auto"
    solver: Annotated[str, one_of("auto", "exact", "local")] = "auto"
    coupling: Annotated[str, one_of("auto", "independent", "joint")] = "auto"

    @field_validator("noise")
    @classmethod
    def _check_noise(cls, noise: Any) -> Any:
        if not isinstance(noise, dict):
            _check_one_noise("", noise)
            return noise
        for key, each in noise.items():
            _check_one_noise(key, each)
        if len({isinstance(each, str) for each in noise.values()}) > 1:
            raise ValueError(
                "it is known for some outputs, and to be fitted for others. Give a standard "
                "deviation for all of them, or for none."
            )
        return noise

    @field_validator("censor")
    @classmethod
    def _read_censor(cls, censor: Any) -> Any:
        # An output may be called "floor", but no output's choice is a bare number.
        if isinstance(censor, dict) and not any(map(_is_number, censor.values())):
            return {key: _censor(key, each) for key, each in censor.items()}
        return _censor("", censor)

    def by_output(self, key: str, outputs: Sequence[str]) -> dict[str, Any]:
        """Return the value of one of `BY_OUTPUT` for each output that it gives one."""
        value = getattr(self, key)
        if not isinstance(value, dict):
            return dict.fromkeys(outputs, value)
        named = {own: name for own in value if (name := same_name(own, outputs)) is not None}
        found = {x: value[own] for x, own in keys_by_output(list(value), outputs, named).items()}
        lacking = [name for name in outputs if name not in found]
        if key == "noise" and lacking and any(map(_is_number, value.values())):
            cause = f"it has no std for {listed(lacking)}. Give one for each spec's output."
            raise UnfitKey("", cause)
        return found

    def keywords(self, outputs: Sequence[str] | None) -> dict[str, Any]:
        """Return the keywords that are set; without `outputs`, those that do not depend on them."""
        options = self.model_dump(exclude_unset=True)
        for key in (key for key in BY_OUTPUT if isinstance(options.get(key), dict)):
            if outputs is None:
                del options[key]
                continue
            options[key] = found = self.by_output(key, outputs)
            if key == "noise" and any(map(_is_number, found.values())):
                options[key] = [[found[name] for name in outputs]]
        return options


def _is_number(value: Any) -> bool:
    return type(value) in (int, float)


def _check_one_noise(output: str, noise: Any) -> None:
    """Refuse what is no choice of noise for this output, or for all if `output` is empty."""
    if noise in NOISES:
        return
    if isinstance(noise, str) and (advice := way_out(noise, NOISES)).startswith("Did you mean"):
        raise UnfitKey(output, f'"{noise}" is not known. {advice}')
    stds = noise if isinstance(noise, list) and not output else [noise]
    if not all(_is_number(std) and 0 <= std < math.inf for std in stds):
        raise UnfitKey(
            output,
            'it is not "auto", "constant", "varying" or a standard deviation of 0 or more, without '
            "quotes. Give one, or one for each output, as in { ugf = 1e3, pm = 0.1 }.",
        )


def _censor(output: str, value: Any) -> str | tuple[float | None, float | None] | None:
    """Return one choice of `censor` as `fit` takes it. `output` is empty if it is for all."""
    if isinstance(value, str):
        if value not in CENSORS:
            raise UnfitKey(output, f'"{value}" is not known. {CENSOR_FORMS}')
        return None if value == "none" else value
    if isinstance(value, dict):
        for key in (key for key in value if key not in ENDS):
            raise UnfitKey(output, f'"{key}" is not "floor" or "ceiling". {CENSOR_FORMS}')
        value = [value.get("floor", -math.inf), value.get("ceiling", math.inf)]
    is_pair = isinstance(value, list) and len(value) == 2 and all(map(_is_number, value))
    if not is_pair or any(map(math.isnan, value)):
        raise UnfitKey(output, f"it is not a floor and a ceiling, as numbers. {CENSOR_FORMS}")
    if value[0] >= value[1]:
        raise UnfitKey(output, "the floor is not below the ceiling. Give the lower one first.")
    floor, ceiling = (float(end) if math.isfinite(end) else None for end in value)
    return None if floor is ceiling is None else (floor, ceiling)
