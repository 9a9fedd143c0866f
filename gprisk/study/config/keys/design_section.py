"""The section [design]: the design variables, their cost, and the risk that a design may have."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from gprisk.errors import InputError, way_out
from gprisk.study.config.keys.section import Misfit, Number, Section
from gprisk.study.expressions.arithmetic import Expression, NoValue

if TYPE_CHECKING:
    from gprisk.risk import Goal


def _in_order(bounds: list[float]) -> list[float]:
    if len(bounds) != 2 or bounds[0] >= bounds[1]:
        raise ValueError(
            "give its lower bound and then a higher one, as in [1.5, 6]. A variable that is fixed "
            "belongs under [inputs]."
        )
    return bounds


def _as_share(share: float) -> float:
    if not 0 < share < 1:
        raise ValueError(f"{share:g} is not between 0 and 1. Give a share, such as 0.001 for 0.1%.")
    return share


Share = Annotated[Number, AfterValidator(_as_share)]


class DesignSection(Section):
    """Its keys are the arguments of `Goal`, with the cost as an expression."""

    variables: Annotated[
        dict[str, Annotated[list[Number], AfterValidator(_in_order)]], Field(min_length=1)
    ]
    cost: str | None = None
    max_risk: Share | None = None
    per_spec: bool = False
    confidence: Share = 0.95

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.cost is not None and self.max_risk is None:
            raise ValueError(
                "with a cost and no max_risk, the cheapest design wins however often it fails. "
                "Add max_risk, such as 1e-3; or remove the cost, for the greatest yield."
            )
        return self

    def cost_given(self, constants: Mapping[str, float]) -> "Cost | None":
        """Parse the cost, which may name the variables and these `constants`."""
        if self.cost is None:
            return None
        known = [*self.variables, *constants]
        expression = Expression.parse(self.cost, known)
        for operand in (x for x in expression.operands if x.name not in known):
            cause = f'"{operand.name}" is neither a variable nor a constant under [inputs].'
            raise expression.error(operand, f"{cause} {way_out(operand.name, known)}")
        if not any(x.name in self.variables for x in expression.operands):
            raise Misfit((), "it names no variable. Name one, or remove it for the greatest yield.")
        return Cost(expression, constants)

    def goal(self, cost: "Cost | None") -> "Goal":
        from gprisk.risk import Goal

        bounds = {name: (lower, upper) for name, (lower, upper) in self.variables.items()}
        return Goal(
            bounds, cost, max_risk=self.max_risk, per_spec=self.per_spec, confidence=self.confidence
        )


@dataclass(frozen=True)
class Cost:
    """An expression as the cost of a `Goal`."""

    expression: Expression
    constants: Mapping[str, float]

    def __call__(self, point: Mapping[str, float]) -> float:
        try:
            return self.expression.value({k: [x] for k, x in {**self.constants, **point}.items()})
        except NoValue as error:
            shown = ", ".join(f"{name} = {value:.6g}" for name, value in point.items())
            raise InputError(
                f"the cost has no value at {shown}, where it needs {error}. Correct it, or narrow "
                "the variables."
            ) from None
