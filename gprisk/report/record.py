"""An assessment as strict JSON."""

import json
import math
from dataclasses import asdict
from typing import Any

from gprisk.report.figures import sigma
from gprisk.study.assessment import Assessment

FORMAT = 1
"""Keys may be added under one format, but never removed or changed."""


def assessment_record(result: Assessment) -> dict[str, Any]:
    risk, level, runs, count = result.risk, result.level, result.runs, result.count
    low, high = map(float, risk.interval(level))
    return {
        "format": FORMAT,
        "runs": {
            "used": len(runs.Y),
            "failed": len(runs.failed_lines),
            "failed_lines": runs.failed_lines,
        },
        "risk": risk.to_dict(),
        "yield": {"mean": 1 - risk.mean, "interval": [1 - high, 1 - low]},
        "sigma": {"estimate": sigma(float(risk.mean)), "interval": [sigma(high), sigma(low)]},
        "specs": {
            name: {"mean": part.mean, "median": part.median, "interval": part.interval(level)}
            for name, part in zip(result.fits, risk.per_spec, strict=True)
        },
        "model": {name: asdict(fit) for name, fit in result.fits.items()},
        "checks": {
            "linear": asdict(result.linear) if result.linear else None,
            "count": {
                "failing": count.failing,
                "interval": count.risk.interval(level) if count.risk else None,
            },
        },
        "verdict": asdict(result.verdict),
        "seed": result.seed,
        "warnings": result.warnings,
    }


def to_json(record: dict[str, Any]) -> str:
    """Return ASCII JSON, with null for a number that is not finite."""
    return json.dumps(_finite(record), indent=2, allow_nan=False)


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
