"""What drives the risk, as short tables.

PLI has a sample of its own, so its baseline is not quite the headline's risk. Its ratios are what
it knows well, and every risk here is the headline's, moved by such a ratio.
"""

import math
from typing import NamedTuple

from gprisk.inputs.joint import roles_of
from gprisk.inputs.tilts import FALLBACK, centre_and_spread
from gprisk.report.blocks.block import Block
from gprisk.report.blocks.specs import MOST_ROWS, below, floor_beside
from gprisk.report.units import quantity
from gprisk.report.wording import counted, level_name, percent
from gprisk.risk.analyses.centring import YieldGradient
from gprisk.risk.analyses.perturbation import SET_ASIDE, Pli
from gprisk.risk.analyses.sobol import SobolIndices
from gprisk.study.commands.assess import Assessment
from gprisk.study.commands.fitted import FittedStudy
from gprisk.study.commands.sensitivity import MOST_SOBOL_OUTPUTS, Drivers
from gprisk.study.config.keys.patterns import listed

FEW_INPUTS, MOST_CATEGORIES, MOST_LEVELS = 6, 3, 8
USUAL_DELTA = 0.5


class Moves(NamedTuple):
    """The risk under a lowered and a raised law of each input, the strongest input first."""

    labels: dict[float, str]  # by delta, such as "mean -0.5 std"
    risks: dict[str, list[float]]  # by input, for each of those deltas


def blocks(result: Assessment, drivers: Drivers) -> list[Block]:
    """Return the tables of the drivers, and what they mean for the inputs' roles."""
    study, found = result.study, []
    if drivers.gradient is not None:
        found.append(_slopes(drivers.gradient, study))
    if drivers.pli is not None:
        found += [_moves(result, drivers), _levels(result, drivers.pli)]
    if drivers.sobol is not None and drivers.is_asked_for:
        found.append(_shares(drivers.sobol, _set_aside(drivers)))
    notes = ["The risk is only a bound, so its drivers are not known."] * result.is_foregone
    if constants := _with_role(study, "constant"):
        notes.append(f"Constants drive nothing, and are left out: {listed(constants)}.")
    if idle := _set_aside(drivers):
        notes.append(f"Left out: {counted(len(idle), 'input')} with no effect that the runs show.")
    if drivers.pli is not None and drivers.sobol is None:
        what = "outputs" if len(result.outputs) > MOST_SOBOL_OUTPUTS else "inputs"
        notes.append(f"Sobol' indices of so many {what} take long. gprisk sensitivity gives them.")
    return [*found, Block([], notes=notes)]


def rows_for(drivers: Drivers) -> int:
    """Return how many inputs the table and the chart have room for."""
    return MOST_ROWS if drivers.is_asked_for else FEW_INPUTS


def moves(result: Assessment, pli: Pli) -> Moves:
    """Return the risks at the deltas nearest to −0.5 and to 0.5, where there are such."""
    deltas, headline = pli.deltas.tolist(), result.risk.mean
    sides = ([x for x in deltas if x * sign > 0] for sign in (-1, 1))
    chosen = [min(side, key=lambda x: abs(abs(x) - USUAL_DELTA)) for side in sides if side]
    risks = {
        name: [_rebased(row[deltas.index(x)], pli.baseline, headline) for x in chosen]
        for name, row in zip(pli.names, pli.probability.tolist(), strict=True)
        if pli.methods[name] != SET_ASIDE
    }
    sizes = {name: _reach(own, headline) for name, own in risks.items()}
    labels = {
        x: f"variance {x:+.0%}" if pli.moment == "variance" else f"{pli.moment} {x:+g} std"
        for x in chosen
    }
    is_moved = chosen and not result.is_foregone
    order = sorted(risks, key=lambda name: -sizes[name]) if is_moved else []
    return Moves(labels, {name: risks[name] for name in order})


def levels(result: Assessment, pli: Pli) -> dict[str, dict[str, float]]:
    """Return the risk given each level, the highest first, for the categories that matter most."""
    found = {}
    for name, own in () if result.is_foregone else pli.given_level.items():
        known = {level_name(label): risk for label, risk in own.items() if math.isfinite(risk)}
        order = sorted(known, key=lambda label: -known[label])
        found[name] = {x: _rebased(known[x], pli.baseline, result.risk.mean) for x in order}
    order = sorted(found, key=lambda name: -max(found[name].values(), default=0))
    return {name: found[name] for name in order[:MOST_CATEGORIES] if found[name]}


def _rebased(risk: float, baseline: float, headline: float) -> float:
    """Return the headline's risk, with its odds changed as those of `risk` are from `baseline`.

    A small risk is the headline's times the ratio, and so is a small yield.
    """
    bad, good = risk * headline * (1 - baseline), (1 - risk) * (1 - headline) * baseline
    return bad / (bad + good) if bad + good > 0 else headline


def _reach(risks: list[float], headline: float) -> float:
    return max((abs(risk - headline) for risk in risks), default=0)


def _set_aside(drivers: Drivers) -> set[str]:
    methods = drivers.pli.methods if drivers.pli else {}
    return {name for name, method in methods.items() if method == SET_ASIDE}


def _with_role(study: FittedStudy, *roles: str) -> list[str]:
    return [name for name, role in study.inputs.roles.items() if role in roles]


def _std(study: FittedStudy, name: str) -> str:
    role = roles_of(study.inputs)[name]
    return quantity(centre_and_spread(role.steps or role.law)[1], study.file.unit_of(name), 3)


def _moves(result: Assessment, drivers: Drivers) -> Block:
    pli, sobol, study = drivers.pli, drivers.sobol, result.study
    assert pli is not None
    labels, risks = moves(result, pli)
    if not risks:
        return Block([])
    shown = [*risks][: rows_for(drivers)]
    totals = {}
    if sobol is not None and not drivers.is_asked_for:
        totals = dict(zip(sobol.names, sobol.total[-1].tolist(), strict=True))
    rows = [["Input", "its std", *labels.values(), *["Sobol' total"] * bool(totals)]]
    for name in shown:
        row = [name, _std(study, name), *map(percent, risks[name])]
        rows.append(row + ([f"{totals[name]:.2f}"] if totals else []))
    notes = []
    if rest := [risk for name in [*risks][len(shown) :] for risk in risks[name]]:
        others = counted(len(risks) - len(shown), "other input")
        notes.append(f"{others}: from {percent(min(rest))} to {percent(max(rest))}.")
    if totals:
        notes.append("Sobol' total is an input's share in deciding which parts fail, with others.")
    if discrete := [x for x in _with_role(study, "discrete") if x in shown]:
        notes.append(
            f"A discrete input keeps its values, and their probabilities are tilted: "
            f"{listed(discrete)}."
        )
    if by_score := [name for name in shown if pli.methods[name] == FALLBACK]:
        notes.append(
            f"Where a law has no such tilt, its normal score is moved: {listed(by_score)}."
        )
    title = f"What the risk of {percent(result.risk.mean)} becomes if one input's law is changed:"
    return Block([title], rows, notes)


def _levels(result: Assessment, pli: Pli) -> Block:
    found, rows, notes = levels(result, pli), [["Category", "level", "risk"]], []
    floor = floor_beside(result.risk)
    for name, risks in found.items():
        for label, risk in [*risks.items()][:MOST_LEVELS]:
            rows.append([name, label, percent(risk) if risk >= floor else below(floor)])
        if rest := [*risks.values()][MOST_LEVELS:]:
            most = percent(max(rest[0], floor))
            notes.append(f"{counted(len(rest), 'other level')} of {name}: up to {most}.")
    if rest_count := len(pli.given_level) - len(found):
        notes.append(f"gprisk sensitivity --json has the other categories: {rest_count:,}.")
    title = "A category has no mean to move. The risk if all parts had one of its levels:"
    return Block([title], rows, notes) if found else Block([])


def slopes(gradient: YieldGradient) -> dict[str, float]:
    """Return the percentage points of yield that a std of each input gains, the steepest first."""
    pairs = zip(gradient.names, (100 * gradient.per_std).tolist(), strict=True)
    return dict(sorted(pairs, key=lambda pair: -abs(pair[1]))[:FEW_INPUTS])


def _slopes(gradient: YieldGradient, study: FittedStudy) -> Block:
    rows = [[name, _std(study, name), f"{x:+.3g}"] for name, x in slopes(gradient).items()]
    notes = []
    if others := _with_role(study, "discrete", "category"):
        notes.append(f"Only a continuous input has a slope. Left out: {listed(others)}.")
    title = "The inputs are correlated, so the drivers are the slopes of the yield:"
    head = ["Input", "its std", "yield gained by raising it 1 std, in points"]
    return Block([title], [head, *rows], notes)


def _shares(result: SobolIndices, idle: set[str]) -> Block:
    shown, title = list(range(len(result.outputs))), "Sobol' indices, first-order / total:"
    if len(shown) > MOST_ROWS + 1:
        title = "Sobol' indices of failure, first-order / total (--json has each output's too):"
        shown = shown[-1:]
    rows = [["Input", *(result.outputs[at] for at in shown)]]
    order = result.total[-1].argsort(descending=True, stable=True).tolist()
    for at in [at for at in order if result.names[at] not in idle][:MOST_ROWS]:
        pairs = zip(result.first[shown, at].tolist(), result.total[shown, at].tolist(), strict=True)
        rows.append([result.names[at], *(f"{first:.2f} / {total:.2f}" for first, total in pairs)])
    return Block([title], rows)
