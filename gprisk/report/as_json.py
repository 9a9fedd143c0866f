"""Results as strict JSON. Keys are only ever added."""

import json
import math
from dataclasses import asdict
from typing import Any

from gprisk.caveats import warnings_record
from gprisk.report.blocks import residuals
from gprisk.report.findings import Findings
from gprisk.report.wording import sigma
from gprisk.risk import RiskCurve, RiskDistribution
from gprisk.study.commands.appraisal.capability import Capability, is_a_bound
from gprisk.study.commands.appraisal.counting import PlainCount
from gprisk.study.commands.assess import Assessment
from gprisk.study.commands.check_device import DeviceCheck
from gprisk.study.commands.curve import crossings_of
from gprisk.study.commands.groups import Groups
from gprisk.study.config.keys.schema import CurveSection
from gprisk.study.simulator.checking import Check

FORMAT = 1


def dumps(record: dict[str, Any]) -> str:
    """Return JSON in which a number that is not finite is null."""
    return json.dumps(_finite(record), indent=2, allow_nan=False)


def brief(risk: RiskDistribution) -> dict[str, Any]:
    return {"mean": risk.mean, "interval": list(risk.interval(0.9))}


def findings_record(findings: Findings) -> dict[str, Any]:
    record = _assessment_record(findings.assessment)
    record |= warnings_record(findings.warnings)
    if (optimum := findings.assessment.study.optimum) is not None:
        apart, section = ("risk", *warnings_record(())), findings.assessment.study.file.design()
        record["design"] = {key: x for key, x in optimum.to_dict().items() if key not in apart}
        record["design"] |= {"per_spec": section.per_spec, "confidence": section.confidence}
    if findings.curve is not None:
        record["curve"] = _curve_record(findings.curve, findings.asked)
    if findings.drivers is not None:
        parts = {
            "pli": findings.drivers.pli,
            "sobol": findings.drivers.sobol,
            "pli_along": findings.drivers.maps,
        }
        record |= {key: part.to_dict() for key, part in parts.items() if part is not None}
    return record


def groups_record(result: Groups) -> dict[str, Any]:
    """Return the JSON of `--by`. Its `risk` and `specs` are those of the riskiest group."""
    groups = {
        group.name: {
            "labels": dict(zip(result.by, result.labels(group), strict=True)),
            "runs": {"used": group.used, "failed": group.failed},
            "risk": group.risk,
            "specs": group.specs,
            "gate": group.gate,
            "error": group.fault,
        }
        for group in result.groups
    }
    return {
        "format": FORMAT,
        "runs": {
            key: sum(getattr(group, key) for group in result.groups) for key in ("used", "failed")
        },
        "risk": result.worst.risk,
        "specs": result.worst.specs,
        "gate": result.gate,
        "skipped": result.file.ledger.records(),
        "by": ", ".join(result.by),
        "by_columns": list(result.by),
        "worst": result.worst.name,
        "groups": groups,
        **warnings_record(result.warnings),
    }


def _curve_record(curve: RiskCurve, asked: CurveSection) -> dict[str, Any]:
    record = curve.to_dict()
    for own, fit in ((record, curve), (record["classic"], curve.classic)):
        if fit is not None:
            own["crossings"] = [each._asdict() for each in crossings_of(fit, asked)]
    return record


def _assessment_record(result: Assessment) -> dict[str, Any]:
    risk, study = result.risk, result.study
    return {
        "format": FORMAT,
        "runs": {"used": study.used, "failed": len(study.failed)},
        "skipped": study.file.ledger.records(),
        "risk": _risk_record(risk) | {"worst_case": brief(risk.worst_case)},
        "yield": {"mean": 1 - risk.mean, "ppm": 1e6 * risk.mean, "sigma": sigma(risk.mean)},
        "specs": {
            output.name: _spec_record(output.risk, output.capability)
            | {"unit": study.file.unit_of(output.name)}
            | {"q2": output.q2, "coverage": output.coverage, "model": output.model}
            | checks
            for output, checks in zip(result.outputs, residuals.records(result), strict=True)
        },
        "system": study.file.system_text,
        "corners": {name: _corner_record(result, name) for name in risk.per_corner},
        "worst_corner": risk.worst_corner,
        "checks": {
            "linear": result.linear_risk,
            "failing_runs": result.failing_runs,
            "count": result.count and _count_record(result.count),
        },
        "crash_bounds": result.crash_bounds and result.crash_bounds._asdict(),
        "gate": result.gate,
        "stop_reason": study.stop_reason,
        "history": [step._asdict() for step in study.history],
        "verdict": result.verdict.text,
        "verdict_code": result.verdict.code,
        "decision": result.decision
        and {"cost_ratio": result.questions.cost_ratio, "risk": result.decision},
        "estimates": result.estimates and result.estimates.to_dict(),
        "limits": {
            name: {side: limit.to_dict() for side, limit in sides.items()}
            for name, sides in result.limits.items()
        },
    }


def _count_record(count: PlainCount) -> dict[str, Any]:
    exact = {"runs": count.runs, "share": count.share, "exact_interval": list(count.interval(0.9))}
    return brief(count.distribution) | exact


def _risk_record(risk: RiskDistribution) -> dict[str, Any]:
    """Return a risk's figures, without the warnings and the corners, which have their own keys."""
    apart = *warnings_record(()), "per_corner", "worst_corner"
    return {key: value for key, value in risk.to_dict().items() if key not in apart}


def _corner_record(result: Assessment, corner: str) -> dict[str, Any]:
    risk = result.risk.per_corner[corner]
    return {
        "settings": dict((result.study.corners or {})[corner]),
        "risk": _risk_record(risk) | {"is_bound": is_a_bound(risk)},
        "specs": {
            output.name: _spec_record(output.at_corner[corner], output.capability_at(corner))
            for output in result.outputs
        },
    }


def _spec_record(risk: RiskDistribution, own: Capability | None) -> dict[str, Any]:
    moments = "corner", "mean", "std", "skewness", "excess_kurtosis"
    return brief(risk) | {
        "is_bound": is_a_bound(risk),
        "cpk": own and own.cpk,
        "cpk_interval": own and own.cpk_interval,
        "cpk_misleads": own and own.misleads,
        "distribution": own and {key: getattr(own, key) for key in moments},
    }


def check_record(result: Check) -> dict[str, Any]:
    return {"format": FORMAT} | asdict(result) | warnings_record(result.warnings)


def device_record(result: DeviceCheck) -> dict[str, Any]:
    each = [own._asdict() | {"agrees": own.agrees} for own in result.comparisons]
    return {"format": FORMAT} | vars(result) | {"comparisons": each, "agrees": result.agrees}


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
