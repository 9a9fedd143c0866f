"""A few whole jobs, seeded, and written against public names alone, so any commit can run them."""

import io
import json
import sys
import warnings
from contextlib import redirect_stderr, redirect_stdout, suppress
from pathlib import Path

import numpy as np
import torch
from scipy import stats

import gprisk
from gprisk.cli import main
from gprisk.problems import PROBLEMS

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"
LAWS = {"a": stats.uniform(-5, 10), "u": stats.norm(), "v": stats.norm()}
STUDY = """runs = "runs.csv"
[inputs]
u = { distribution = "normal", mean = 0, std = 1 }
v = { distribution = "normal", %s }
[specs]
y = { upper = 3 }
"""
KNOWN, MEASURED = "mean = 0, std = 1", "measurements = [0.1, -1.2, 0.8, 1.5, -0.3, -0.9, 0.4, 0.2]"
CURVE = '[curve]\nalong = "a"\nlower = -2\nupper = 5\npoints = 8\n'
SIMULATOR = f"""[simulator]
command = [{json.dumps(sys.executable)}, "-S", "simulator.py", "{{{{u}}}}", "{{{{v}}}}"]
[stop]
max_runs = 16
"""
SCRIPT = "import sys\nu, v = map(float, sys.argv[1:])\nassert u > -2.5\nprint('y =', u + v + u*v/4)"


def response(X):
    return X.sum(-1) + 0.4 * np.sin(2 * X[..., -1]) + 0.1 * X[..., -2] ** 2


def command(*arguments):
    """Return the JSON of a command line."""
    out = io.StringIO()
    with redirect_stdout(out), redirect_stderr(io.StringIO()), suppress(SystemExit):
        main([*map(str, arguments), "--json"])
    return json.loads(out.getvalue())


def command_records(folder):
    X = gprisk.Inputs(LAWS).design(30).numpy()
    table = np.column_stack([X, response(X), np.arange(30) % 2])
    np.savetxt(folder / "runs.csv", table, delimiter=",", header="a,u,v,y,corner", comments="")
    (folder / "simulator.py").write_text(SCRIPT)
    texts = {
        "curve": STUDY % KNOWN + CURVE,
        "measured": STUDY % MEASURED + CURVE,
        "run": (STUDY % KNOWN).partition("\n")[2] + SIMULATOR,
    }
    for name, text in texts.items():
        (folder / f"{name}.toml").write_text(text)
    curve, measured, run = (folder / f"{name}.toml" for name in texts)
    return {
        "assess opamp": command("assess", EXAMPLES / "opamp/opamp.toml"),
        "assess sram": command("assess", EXAMPLES / "sram/sram.toml"),
        "assess measured": command("assess", measured, "--cost-ratio", 9, "--limits-for", 0.99),
        "assess by": command("assess", curve, "--by", "corner", "--samples", 8192),
        "curve": command("curve", curve),
        "sensitivity": command("sensitivity", curve, "--samples", 4096, "--delta", 0.5),
        "check": command("check", run),
        "run": command("run", run),
    }


def library_results():
    """Return a result of each kind that the library hands out."""
    inputs, spec = gprisk.Inputs(LAWS), gprisk.Spec(upper=4)
    X = inputs.design(24).numpy()
    model = gprisk.fit(X, response(X))
    problem, few = (model, inputs, spec), {"samples": 4096}
    noisy = gprisk.fit(X, response(X) + np.random.default_rng(0).normal(0, 0.5, 24))
    stacked = torch.stack([inputs.design(20, seed=seed) for seed in range(3)]).numpy()
    measured = inputs.with_laws({"v": gprisk.Measured(X[:, 2], "normal")})
    curve = gprisk.risk_curve(*problem, along="a", grid=np.linspace(0, 5, 6), paths=200, **few)
    rare = gprisk.failure_risk(model, inputs, gprisk.Spec(upper=10))
    study = gprisk.Study(gprisk.Inputs(PROBLEMS["rp53"].inputs), gprisk.Spec(lower=0))
    return {
        "prediction": model.predict(X[:3] + 0.1),
        "validation": model.validate(),
        "risk": gprisk.failure_risk(*problem),
        "risk by paths": gprisk.failure_risk(*problem, law="paths", paths=200, **few),
        "risk with noise": gprisk.failure_risk(noisy, inputs, spec, **few),
        "rare risk": rare,
        "region": rare.regions[0],
        "batch": gprisk.failure_risk(gprisk.fit(stacked, response(stacked)), inputs, spec, **few),
        "curve": curve,
        "classic fit": curve.classic,
        "integrated curve": curve.integrate(stats.uniform(0, 5)),
        "pli": gprisk.pli(*problem, [-0.5, 0.5], **few),
        "sobol": gprisk.sobol_indices(*problem, samples=1024),
        "yield map": gprisk.yield_map(*problem, {"u": [-0.5, 0.5]}, **few),
        "yield gradient": gprisk.yield_gradient(*problem, **few),
        "quantile": gprisk.output_quantile(model, inputs, 0.999, paths=64, **few),
        "estimates": gprisk.risk_estimates(model, measured, spec, **few),
        "study": study.run(PROBLEMS["rp53"].g, max_runs=22),
    }


def run_all(folder):
    """Return the library's results, and the JSON of those and of the commands, by job."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gprisk.ReliabilityWarning)
        results = library_results()
    records = {f"library: {name}": result.to_dict() for name, result in results.items()}
    records |= {f"command: {name}": record for name, record in command_records(folder).items()}
    return results, json.loads(json.dumps(records))
