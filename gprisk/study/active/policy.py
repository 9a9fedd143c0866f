"""What a study does next: extend its design, learn, probe the tails, or stop."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor

from gprisk.errors import InputError, check_choice
from gprisk.inputs import Inputs
from gprisk.labels import Labels
from gprisk.models.core.trends import runs_for_variance, term_count
from gprisk.models.entry.fitting import check_fit_options
from gprisk.models.process.checks import check_input_count
from gprisk.numerics.arguments import check_seed
from gprisk.numerics.random_stream import RandomStream
from gprisk.risk.events.combinations import as_specs
from gprisk.study.active.choosing import STRATEGIES, Chooser
from gprisk.study.active.columns import RunColumns
from gprisk.study.active.crashes import Crashes
from gprisk.study.active.design_space import DesignSpace
from gprisk.study.active.history import History
from gprisk.study.active.steps.stopping import GoalRule, StopRule
from gprisk.study.active.store import Columns, RunStore
from gprisk.study.active.targets.curve import CurveTarget
from gprisk.study.active.targets.goal import GoalTarget
from gprisk.study.campaign.entries import Entry, Purpose
from gprisk.study.campaign.journal import Journal
from gprisk.study.campaign.runs import Derive
from gprisk.study.tables.runs import Run


@dataclass(frozen=True)
class Policy:
    """Chooses points from what the store holds. It keeps no state, so a resumed study agrees."""

    store: RunStore
    history: History
    space: DesignSpace
    target: CurveTarget | None
    strategy: str
    seed: int

    @classmethod
    def of(
        cls,
        inputs: Inputs | None,
        specs: Any,
        *,
        path: Path | None,
        table: Sequence[Run] = (),
        strategy: str,
        fit_options: Mapping[str, Any] | None,
        bounds: Any,
        target: CurveTarget | None,
        seed: int,
        goal: Any = None,
        corners: Any = None,
        labels: Labels | None = None,
        derive: Derive | None = None,
    ) -> Self:
        """Check the arguments of `Study`, and open its journal. `table` holds earlier runs."""
        check_choice("strategy", strategy, STRATEGIES)
        if target is not None and goal is not None:
            raise InputError("A study's runs are for a goal or for a curve. Leave one of them out.")
        aim = None if goal is None else GoalTarget.of(goal, inputs)
        if aim is not None:
            inputs = aim.spread
        if target is not None:
            inputs = target.spread_over(inputs, target.lower, target.upper)
        assert inputs is not None
        columns = RunColumns.of(inputs, corners, labels)
        check_input_count("The study", len(columns.names))
        seed, given = check_seed(seed), check_fit_options(fit_options)
        outputs = Columns(as_specs(specs), given.get("output_names"))
        names = {"input_names": columns.names, "output_names": outputs.modelled}
        trial = columns.in_turn(inputs.quantiles_at([-1, 0, 1]))
        terms = term_count(given.get("trend", "constant"), trial, columns.names)
        widest = None if aim is None else aim.widest
        space = DesignSpace(columns, bounds, seed, runs_for_variance(terms), widest)
        if aim is not None:
            aim.check_bounds(space.bounds)
        store = RunStore(Journal(path, columns.names, columns.labels), outputs, table, derive)
        if categories := columns.categories(given.get("categories")):
            given["categories"] = categories
        history = History(store, columns, {"seed": seed} | given | names, terms, aim)
        return cls(store, history, space, target, strategy, seed)

    def is_designing(self, pending: int = 0) -> bool:
        """Whether the first design is still short of points, or too few of them have ended.

        For a goal, runs count only if they vary the design: a table may hold many of one design.
        """
        good, size = self.store.good_count, self.space.first_design
        if (aim := self.history.goal) is not None and (levels := aim.levels(self.store.X)) < size:
            good = min(good, levels)
        return good + pending < size or good < max(size // 2, self.history.least_runs)

    def stop_rule(self, relative_width: float | None) -> StopRule | None:
        """Return the rule for this width. Only a study for a goal has one by default."""
        if (aim := self.history.goal) is not None:
            return GoalRule.of(relative_width, aim.goal.cost is not None)
        return None if relative_width is None else StopRule(relative_width)

    def may_stop(self, rule: StopRule | None) -> bool:
        """Whether the rule holds, after the first design, and the latest snapshot confirms it.

        A step that took an older search may have missed a region, so it is first made afresh.
        """
        if rule is None or self.is_designing():
            return False
        latest, probes = self.history.latest, self.store.probes(finished=True)
        if not (rule.holds(self.history.steps, probes) and latest.is_confirmed):
            return False
        self.history.search_afresh()
        return rule.holds(self.history.steps, probes)

    def ask(self, count: int, rule: StopRule | None = None) -> list[Entry]:
        """Return `count` pending entries: abandoned ones first, and then new ones."""
        old = self.store.take_abandoned(count)
        if len(old) == count:
            return old
        purposes, points = self.choose(count - len(old), rule)
        # Every step after the first design is noted, as it would be if the study paused there.
        if not self.is_designing(len(self.store.pending) + len(points) - 1):
            self.history.note()
        return old + self.store.add(purposes, points)

    def choose(self, count: int, rule: StopRule | None = None) -> tuple[list[Purpose], Tensor]:
        """Return the purposes of new points, and those points, `count x D`. Nothing is recorded."""
        tried, pending = self.store.X, self.store.X_pending
        known = torch.cat([tried, pending])
        designed = sum(self.is_designing(len(pending) + at) for at in range(count))
        blind, guided = self.space.explorers(range(len(known) + designed, len(known) + count))
        designed += blind
        points = self.space.design(known, designed)
        purposes: list[Purpose] = ["design"] * designed
        if designed == count:
            return purposes, points
        chooser, probes = self._chooser(tried, len(pending)), 0
        if rule is not None:
            wanted = rule.probes_wanted(self.history.steps, self.store.probes(finished=False))
            probes = min(wanted, count - designed - guided)
        learned = count - designed - guided - probes
        points = torch.cat([pending, points]).to(chooser.tried.device)
        if guided:
            points = torch.cat([points, chooser.explore(points, guided)])
            purposes += ["design"] * guided
        if probes:
            points = torch.cat([points, chooser.probe(points, probes)])
            purposes += ["probe"] * probes
        if learned:
            points = torch.cat([points, chooser.learn(self.strategy, points, learned)])
            purposes += ["learn"] * learned
        return purposes, points[-count:].cpu()

    def _chooser(self, tried: Tensor, pending: int) -> Chooser:
        """Return the chooser for the latest model. Its seed depends on how many runs there are."""
        latest = self.history.latest
        device = latest.integrator.problem.device
        return Chooser(
            model=latest.model,
            watched=latest.watched if self.target is None else [self.target.narrowed(latest)],
            risk=latest.risk_that_matters,
            corner_risks=latest.corner_risks,
            space=self.space,
            tried=tried.to(device),
            crashes=Crashes.of(latest.integrator.problem),
            random=RandomStream(self.seed, f"choice after {len(tried)} and {pending}", device),
        )
