"""Results as strict JSON. Keys are only ever added."""

import json
import math
from dataclasses import asdict
from typing import Any

from gprisk.report.wording import sigma
from gprisk.risk import RiskDistribution
from gprisk.study.assessment import Assessment
from gprisk.study.checking import Check

FORMAT = 1


def dumps(record: dict[str, Any]) -> str:
    """Return JSON in which a number that is not finite is null."""
    return json.dumps(_finite(record), indent=2, allow_nan=False)


def brief(risk: RiskDistribution) -> dict[str, Any]:
    return {"mean": risk.mean, "interval": list(risk.interval(0.9))}


def assessment_record(result: Assessment) -> dict[str, Any]:
    risk, study = result.risk, result.study
    figures = {key: value for key, value in risk.to_dict().items() if key != "warnings"}
    counted = None if result.counted_risk is None else brief(result.counted_risk)
    return {
        "format": FORMAT,
        "runs": {"used": study.used, "failed": len(study.failed)},
        "risk": figures | {"worst_case": brief(risk.worst_case)},
        "yield": {"mean": 1 - risk.mean, "ppm": 1e6 * risk.mean, "sigma": sigma(risk.mean)},
        "specs": {
            output.name: brief(output.risk)
            | {"q2": output.q2, "coverage": output.coverage, "model": output.model}
            for output in result.outputs
        },
        "checks": {
            "linear": result.linear_risk,
            "failing_runs": result.failing_runs,
            "count": counted,
        },
        "crash_bounds": result.crash_bounds and result.crash_bounds._asdict(),
        "stop_reason": study.stop_reason,
        "history": [step._asdict() for step in study.history],
        "verdict": result.verdict,
        "warnings": list(result.warnings),
    }


def check_record(result: Check) -> dict[str, Any]:
    return {"format": FORMAT} | asdict(result)


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
