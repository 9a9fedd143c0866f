"""Runs that a study needs, first design included.

`converge`: until its estimate stays within a share of the truth. `stop`: until its rule ends it.
"""

import statistics
from functools import partial

import gprisk
from benchmarks.harness import COMMON, header, options, row, workers
from gprisk.problems import PROBLEMS

BUDGETS = {"four_branch": 50, "oscillator": 30, "rp28": 35, "rp107": 40, "four_branch_rare": 110}


def study(name: str, strategy: str, device: str, keywords: dict, seed: int) -> tuple:
    problem = PROBLEMS[name]
    loop = gprisk.Study(
        gprisk.Inputs(problem.inputs),
        gprisk.Spec(lower=0),
        strategy=strategy,
        fit_options={"device": device},
        seed=seed,
    )
    risk = loop.run(problem.g, **keywords)
    return loop.history, risk.stop_reason


def settles_at(history: list, truth: float, share: float) -> float:
    """Return the runs from which the estimate stays within `share` of the truth, or infinity."""
    runs = float("inf")
    for step in reversed(history):
        if abs(step.mean / truth - 1) > share:
            break
        runs = step.runs
    return runs


def main() -> None:
    given = options(
        __doc__,
        part="converge",
        problems=["four_branch", "oscillator"],
        strategies=["sur"],
        batch=[1],
        seeds=20,
        runs=0,
        jobs=2,
    )
    converge = given.part == "converge"
    figures = (
        ("within 10%", "within 3%", "error at the end")
        if converge
        else ("stopped", "median runs", "truth held", "off by over 20%")
    )
    header("problem", "strategy", "batch", *figures)
    with workers(given.jobs) as pool:
        for name in COMMON if given.problems == ["all"] else given.problems:
            for strategy, batch in ((s, b) for s in given.strategies for b in given.batch):
                keywords = {
                    "batch": batch,
                    "max_runs": given.runs or (BUDGETS.get(name, 100) if converge else 200),
                }
                keywords |= {} if converge else {"relative_width": 0.2}
                results = list(
                    pool.map(
                        partial(study, name, strategy, given.device, keywords), range(given.seeds)
                    )
                )
                truth = PROBLEMS[name].pf
                if converge:
                    cells = [
                        statistics.median(settles_at(h, truth, share) for h, _ in results)
                        for share in (0.1, 0.03)
                    ]
                    cells = [
                        f"over {keywords['max_runs']}" if runs == float("inf") else runs
                        for runs in cells
                    ]
                    cells.append(
                        f"{statistics.median(abs(h[-1].mean / truth - 1) for h, _ in results):.1%}"
                    )
                else:
                    ends = [h[-1] for h, reason in results if reason == "relative_width"]
                    cells = [
                        f"{len(ends)} of {given.seeds}",
                        statistics.median(h[-1].runs for h, _ in results),
                        sum(end.lower <= truth <= end.upper for end in ends),
                        sum(abs(end.mean / truth - 1) > 0.2 for end in ends),
                    ]
                row(name, strategy, batch, *cells)


if __name__ == "__main__":
    main()
