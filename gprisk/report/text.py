"""Findings as text for a terminal."""

from collections.abc import Iterable

from gprisk.report.blocks import (
    corners,
    curves,
    design,
    drivers,
    overview,
    regions,
    residuals,
    specs,
)
from gprisk.report.blocks.block import Block
from gprisk.report.findings import Findings
from gprisk.report.wording import aligned, counted, percent, printable
from gprisk.study.commands.check_device import DeviceCheck
from gprisk.study.commands.groups import Groups
from gprisk.study.simulator.checking import Check


def findings_text(findings: Findings) -> str:
    """Return the curve or the drivers, if there are any; else the assessment, in one screen."""
    result = findings.assessment
    blocks = [Block([overview.heading(result.study), *result.study.file.ledger.sentences()])]
    each_spec = [specs.system(result.study), specs.risks(result, with_checks=True)]
    if (optimum := result.study.optimum) is not None:
        blocks.append(design.best(result.study, optimum))
    if findings.curve is not None:
        blocks += curves.blocks(findings.curve, findings.asked, findings.curve_unit, findings.event)
        blocks += each_spec + ([overview.checks(result)] if result.study.stop_reason else [])
    elif findings.drivers is not None:
        blocks += drivers.blocks(result, findings.drivers)
    else:
        blocks += [overview.headline(result), *each_spec, corners.by_specs(result)]
        blocks += [regions.sentences(result)]
        blocks += [overview.uncertainty(result)] if result.estimates else []
        blocks += [design.tradeoff(result.study, optimum)] if optimum else []
        blocks += [overview.answers(result), overview.checks(result)]
    blocks += [overview.found(result), residuals.failures(result)]
    return _joined([*blocks, Block([f"Verdict: {result.verdict.text}"])])


def groups_text(result: Groups) -> str:
    names = result.file.output_names if len(result.file.output_names) > 1 else []
    is_many = len(names) > specs.MOST_ROWS
    names = [f"the riskiest of {len(names):,} specs"] if is_many else names
    rows = [[*result.by, "runs", "yield", "risk", "90% interval", *names]]
    for group in result.groups:
        cells = ["no answer", "", ""] + [""] * len(names)
        if group.risk and group.specs:
            risk, ends = group.risk["mean"], " to ".join(map(percent, group.risk["interval"]))
            means = {name: spec["mean"] for name, spec in group.specs.items()}
            worst = max(means, key=means.__getitem__)
            each = (
                [f"{worst}: {percent(means[worst])}"]
                if is_many
                else [percent(means[name]) for name in names]
            )
            cells = [percent(1 - risk), percent(risk), ends, *each]
        runs = f"{group.used} ({group.failed} more failed)" if group.failed else str(group.used)
        rows.append([*result.labels(group), runs, *cells])
    groups = f"{counted(len(result.groups), 'group')} by {' and '.join(result.by)}"
    heading = Block([f"{result.file.path.name}: {groups}", *result.file.ledger.sentences()])
    return _joined([heading, Block([], rows), Block([f"The highest risk: {result.worst.name}"])])


def device_text(result: DeviceCheck) -> str:
    """Return each job's difference and times, and whether the device can be trusted."""
    heading = [
        f"{result.device} ({result.name}) against the CPU ({counted(result.threads, 'thread')}), "
        f"with torch {result.torch_version}",
        f"The borehole function: {result.runs:,} runs, {result.samples:,} samples",
    ]
    rows = [["Job", "difference", "allowed", "agrees", "CPU", "device"]]
    for each in result.comparisons:
        figures = f"{each.difference:.1e}", f"{each.tolerance:g}", "yes" if each.agrees else "NO"
        rows.append(
            [each.job, *figures, f"{each.cpu_seconds:.3f} s", f"{each.device_seconds:.3f} s"]
        )
    note = "A difference is the largest, as a share of the output's std or of the risk."
    wrong = ", ".join(each.job for each in result.comparisons if not each.agrees)
    verdict = (
        f"The device's results differ from the CPU's: {wrong}. Use the CPU, or another torch."
        if wrong
        else "The device gives the CPU's results."
    )
    return _joined([Block(heading), Block([], rows, [note]), Block([verdict])])


def _joined(blocks: Iterable[Block]) -> str:
    parts = (
        [*map(printable, block.lines), *aligned(block.rows), *map(printable, block.notes)]
        for block in blocks
    )
    return "\n\n".join("\n".join(lines) for lines in parts if lines)


def check_text(result: Check) -> str:
    """Return the nominal outputs, their change at each move or switch, and then the findings."""
    rows = [["", *result.nominal], ["nominal", *(f"{y:.6g}" for y in result.nominal.values())]]
    for name, changes in result.effects.items():
        rows.append([f"{name} + 1 std", *(f"{change:+.3g}" for change in changes.values())])
    for name, changes in result.switches.items():
        rows.append([name, *(f"{change:+.3g}" for change in changes.values())])
    more = []
    if len(result.nominal) > specs.MOST_ROWS:
        rows = [row[: 1 + specs.FEW_SPECS] for row in rows]
        more = [f"These are the first of {len(result.nominal):,} outputs. --json has them all."]
    findings = [*result.faults, *result.warnings] or [
        "The simulator works, repeats itself, and feels every input."
    ]
    table = [*aligned(rows), *more, ""] if result.nominal else []
    return "\n".join([*table, *map(printable, findings)])
