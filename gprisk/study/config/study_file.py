"""Reading the study file, and turning it into the library's objects."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from gprisk.caveats import Caveat, warn
from gprisk.errors import InputError, way_out
from gprisk.labels import Labels
from gprisk.study.campaign.journal import Journal
from gprisk.study.campaign.runs import derived_run
from gprisk.study.config.agreement import arrays_in, check_sections, input_names, spelled_out
from gprisk.study.config.columns import Stated, StudyColumns, observed_inputs
from gprisk.study.config.keys.design_section import Cost, DesignSection
from gprisk.study.config.keys.model_section import BY_OUTPUT
from gprisk.study.config.keys.patterns import (
    keys_by_output,
    listed,
    matching,
    outputs_meant,
    same_name,
    without_unit,
)
from gprisk.study.config.keys.schema import Content, CurveSection
from gprisk.study.config.ledger import Ledger
from gprisk.study.config.parsing import content_of
from gprisk.study.config.source import Source
from gprisk.study.expressions.arithmetic import CONSTANTS, Expression
from gprisk.study.expressions.derived import Derivation, Scope
from gprisk.study.expressions.logic import Condition, Member, Quorum
from gprisk.study.tables import TableOptions, read_table
from gprisk.study.tables.files import decode, read_bytes
from gprisk.study.tables.runs import Run, read_runs
from gprisk.study.tables.table import NoColumn

if TYPE_CHECKING:
    from gprisk.risk import AtLeast, Goal, Spec

MAX_BYTES = 2**20


@dataclass(frozen=True)
class StudyFile(Source):
    """A checked study file.

    Its `ledger` gains an entry for each table that is read on its behalf. In its `content`, the
    elements of the `arrays` stand in their place.
    """

    content: Content
    arrays: Mapping[str, Sequence[str]]
    columns: StudyColumns
    expressions: Mapping[str, Expression]  # those under [derived]
    known: Sequence[str] | None = None  # the outputs among which the patterns have been matched
    ledger: Ledger = field(default_factory=Ledger, compare=False, repr=False)

    @property
    def input_names(self) -> list[str]:
        return input_names(self.content)

    @property
    def column_names(self) -> list[str]:
        """The names of a run's columns: the inputs, and then the corners' settings."""
        return list(self.columns.names)

    @property
    def labels(self) -> Labels:
        """The labels of the text columns. Reading a table or the journal may add some."""
        return self.columns.labels

    @property
    def corners(self) -> dict[str, dict[str, Stated]] | None:
        """Each corner's settings, as the library takes them."""
        return {name: dict(own) for name, own in self.columns.corners.items()} or None

    @property
    def system_text(self) -> str | None:
        """The condition under [system], on one line."""
        return " ".join(self.content.system.good.split()) if self.content.system else None

    def unit_of(self, name: str) -> str:
        """Return the unit of an input, a setting or an output, or "" if the file gives none."""
        content = self.content
        sections: list[Any] = [content.inputs, *content.corners.values(), content.specs]
        return next((x[name].unit for x in sections if name in x and x[name].unit), "")

    @property
    def lawless(self) -> str | None:
        """The curve's input, if the file gives it no law. It is then uniform over the curve."""
        content = self.content
        stated = [*content.inputs, *(content.from_samples.inputs if content.from_samples else [])]
        return content.curve.along if content.curve and content.curve.along not in stated else None

    @property
    def is_for_a_curve(self) -> bool:
        """Whether new runs are chosen for the curve, and not for the risk."""
        return bool(self.content.curve and (self.content.curve.aim or self.lawless))

    @property
    def table_options(self) -> TableOptions:
        return TableOptions(**self.content.table.model_dump())

    @property
    def table_paths(self) -> list[Path]:
        """The table of the runs; or that of their inputs, and that of their outputs."""
        runs = self.content.runs
        names = [runs] if isinstance(runs, str) else [runs.inputs, runs.outputs] if runs else []
        return [self.beside(name) for name in names]

    @property
    def output_names(self) -> list[str]:
        """The outputs that have specs, derived or not, in the model's order."""
        return list(self.content.specs)

    @property
    def measured_names(self) -> list[str]:
        """The outputs that a table or the simulator must give."""
        return self.derivation.measured

    @cached_property
    def derivation(self) -> Derivation:
        return self._derivation_of(self.output_names)

    @property
    def derive(self) -> Derivation | None:
        """What works out the outputs of a run, if some are derived."""
        return self.derivation if self.derivation.formulas else None

    @property
    def patterns(self) -> dict[str, tuple[str, str]]:
        """The names that may be patterns, with their keys, until `with_outputs` settles that."""
        if self.known is not None:
            return {}
        keys = (key for key in self.content.specs if "*" in key and key not in self.expressions)
        found = {key: ("specs", key) for key in keys}
        return found | {x: ("derived", name) for name, x in self.derivation.patterns()}

    def with_outputs(self, outputs: Sequence[str], found: Sequence[str]) -> Self:
        """Return the study with its patterns matched among these measured `outputs`.

        The keys that are `found` among them are names, whatever they hold.
        """
        entries, derived = self.content.specs, list(self.expressions)
        known = [output for output in outputs if output not in derived]
        named = {key: key for key in entries if key in [*found, *derived] or "*" not in key}
        with self.placing("specs"):
            keys = keys_by_output(list(entries), [*known, *derived], named)
        specs = {output: entries[key] for output, key in keys.items()}
        study = replace(self, content=self.content.model_copy(update={"specs": specs}), known=known)
        study.check_outputs()
        return study

    def check_outputs(self) -> None:
        """Refuse expressions, and keys by output under [model], that do not fit the specs."""
        self._check_letter_case()
        self.system()
        for key in BY_OUTPUT:
            with self.placing("model", key):
                self.content.model.by_output(key, self.output_names)

    def _check_letter_case(self) -> None:
        """Refuse a measured output whose name is that of an unused derived one, in another case."""
        unused = [name for name in self.expressions if name not in self.derivation.formulas]
        for name in self.measured_names:
            meant = same_name(name, unused)
            if meant and name not in (x.name for x in self.expressions[meant].operands):
                cause = f'"{name}" is not the derived output "{meant}", which nothing uses.'
                raise self.lacking(name, f"{cause} Write both in one letter case, or remove that.")

    def check_constants(self, outputs: Sequence[str]) -> None:
        """Refuse a constant, such as pi, that could as well mean one of these `outputs`."""
        for owner, formula in self.derivation.formulas.items():
            for constant in formula.expression.constants:
                if (output := same_name(constant.name, outputs)) is not None:
                    cause = (
                        f'the runs have an output "{output}" too. Write `{output}` in backticks '
                        f"for that, or {CONSTANTS[constant.name]} for the number."
                    )
                    with self.placing("derived", owner):
                        raise formula.expression.error(constant, cause)

    def check_expressions(self) -> None:
        """Refuse what is wrong in an expression, even an unused one, whatever the outputs are."""
        self._derivation_of(list(self.expressions))
        self.cost()
        if self.content.system is not None:
            with self.placing("system", "good"):
                Condition.parse(self.content.system.good)

    def _derivation_of(self, outputs: Sequence[str]) -> Derivation:
        names = self.column_names, self.labels, self.arrays, self.known
        with self.placing("derived"):
            return Derivation.of(outputs, Scope(self.expressions, *names, matching))

    def lacking(self, output: str, cause: str) -> InputError:
        """Return an error at the spec, or else in the expression, that needs a measured output."""
        is_own = output in self.content.specs and output not in self.expressions
        error = None if is_own else self.derivation.blame(output, cause)
        keys = ("specs", output) if error is None else ("derived", error.name)
        return self.error(keys, str(error or cause))

    def system(self) -> Quorum:
        """Return what must hold of the specs' outputs for a part to be good."""
        outputs = self.output_names
        if self.content.system is None or self.patterns:
            return Quorum(None, tuple(outputs))
        with self.placing("system", "good"):
            condition = Condition.parse(self.content.system.good)
            quorum = condition.quorum(lambda name: outputs_meant(name, outputs))
        named = set(quorum.names())
        if left := [output for output in outputs if output not in named]:
            cause = f"it leaves out {listed(left)}, which would then decide nothing."
            advice = f'If that must hold as well, add "and `{left[0]}`". Otherwise remove its spec.'
            raise self.error(("system", "good"), f"{cause} {advice}")
        return quorum

    def censored_ends(self) -> dict[str, tuple[float | None, float | None]]:
        """Return the floor and the ceiling of each output for which the file gives them."""
        chosen = self.content.model.by_output("censor", self.output_names)
        return {name: ends for name, ends in chosen.items() if isinstance(ends, tuple)}

    def check_censoring(self, runs: Sequence[Run]) -> None:
        """Refuse a floor and a ceiling between which these runs leave nothing to fit."""
        for name, (floor, ceiling) in self.censored_ends().items() if len(runs) > 2 else ():
            at = self.output_names.index(name)
            low = -math.inf if floor is None else floor
            high = math.inf if ceiling is None else ceiling
            if sum(low < run.outputs[at] < high for run in runs) < 2:
                raise self.error(
                    ("model", "censor"),
                    f'fewer than two runs have "{name}" between {low:g} and {high:g}. Check those '
                    'ends and their unit, add runs, or use response = "binary".',
                )

    @property
    def journal_path(self) -> Path:
        name = self.content.journal
        return self.path.with_suffix(".db") if name is None else self.beside(name)

    def journal(self) -> Journal:
        """Open the journal, which need not exist."""
        return Journal(self.journal_path, self.column_names, self.labels)

    @property
    def jobs(self) -> int:
        return self.content.simulator.jobs if self.content.simulator else 1

    def curve(self) -> CurveSection:
        """Return the section [curve], or raise an `InputError` if there is none."""
        if self.content.curve is None:
            example = f'along = "{self.input_names[0]}", lower and upper'
            raise self.error(("curve",), f"there is none. Add [curve], with {example}.")
        return self.content.curve

    def design(self) -> DesignSection:
        """Return the section [design], or raise an `InputError` if there is none."""
        if self.content.design is None:
            example = 'variables = { w = [1.5, 6] }, cost = "w" and max_risk = 1e-3'
            raise self.error(("design",), f"there is none. Add [design], with {example}.")
        return self.content.design

    def cost(self) -> Cost | None:
        """Return the cost under [design], if there is one."""
        values = {name: entry.value for name, entry in self.content.inputs.items()}
        constants = {name: x for name, x in values.items() if isinstance(x, int | float)}
        with self.placing("design", "cost"):
            return self.content.design.cost_given(constants) if self.content.design else None

    def goal(self) -> "Goal | None":
        """Return the library's goal, if the file has a [design]. Its cost is tried first."""
        if (section := self.content.design) is None:
            return None
        from gprisk.risk.optimising.goal import Box

        with self.blaming("design"):
            goal = section.goal(self.cost())
        with self.blaming("design", "cost"):
            Box(goal).trial_costs()
        return goal

    def table_runs(
        self,
        table: Path | None = None,
        *,
        may_be_absent: bool = False,
        by: str | Sequence[str] | None = None,
    ) -> list[Run]:
        """Return the runs in the study's table, or in `table` in its place.

        `by` names the columns whose labels make each run's group.
        """
        paths = self.table_paths if table is None else [table]
        if table is None and may_be_absent and paths and not os.path.exists(paths[0]):
            text = f"{paths[0].name} does not exist yet, so the study has no runs from a table."
            warn([Caveat("missing_table", text)])
            return []
        if not paths:
            return []
        names = self.columns, self.measured_names
        options, ordered = self.table_options, not self.lawless
        try:
            runs = read_runs(paths, *names, options, by=by, ordered=ordered, record=self.ledger.add)
        except NoColumn as error:
            name, table_name = error.name, error.table.path.name
            if name in self.measured_names and name not in self.output_names:
                advice = way_out(name, [*error.table.names, *self.column_names, *self.expressions])
                cause = f'"{name}" is no input, nor a column of {table_name}. {advice}'
                raise self.lacking(name, cause) from None
            raise
        self.check_constants([without_unit(x) for x in self.ledger.tables[paths[-1]].names])
        return [derived_run(run, self.derive) for run in runs] if self.derive else runs

    def specs(self) -> list["Spec | AtLeast"]:
        """Return the library's specs: each a `Spec`, or under a [system] an `AtLeast`."""
        return [self._spec(member) for member in self.system().members]

    def _spec(self, member: Member) -> Any:
        from gprisk.risk import AtLeast, Spec

        if isinstance(member, Quorum):
            members = [self._spec(each) for each in member.members]
            return members if member.least is None else AtLeast(member.least, members)
        entry = self.content.specs[member]
        if entry.outside:
            return Spec.outside(*entry.outside, output=member, missing=entry.missing)
        return Spec(entry.lower, entry.upper, output=member, missing=entry.missing)

    def fit_options(self) -> dict[str, Any]:
        return self.content.model.keywords(None if self.patterns else self.output_names)

    def caveats(self) -> Iterator[Caveat]:
        """Yield the reasons to distrust a result that lie in the file, or in its tables."""
        yield from self.ledger.caveats()
        if guessed := [name for name, entry in self.content.inputs.items() if entry.guessed]:
            yield Caveat(
                "guessed_laws",
                f"The laws of {', '.join(guessed)} were guessed from the runs, and the risk is "
                f"only as right as they are. Check each in {self.path.name}, then remove "
                '"guessed = true".',
            )


def read_study(path: Path, *, with_samples: bool = True) -> StudyFile:
    """Read and check a study file. Without its table under [from_samples], it has no joint law."""
    source, ledger = Source(path, decode(read_bytes(path, MAX_BYTES), path)), Ledger()
    content = content_of(source)
    with source.placing():
        arrays = arrays_in(content)
        content = spelled_out(content, arrays)
        check_sections(content, arrays)
    expressions, taken = {}, _stated_names(content)
    for name, formula in content.derived.items():
        with source.placing("derived", name):
            expressions[name] = Expression.parse(formula, taken)
    observed = _observed(source, content, ledger) if with_samples else {}
    outputs = [*content.specs, *(x.name for each in expressions.values() for x in each.operands)]
    columns = StudyColumns.of(content, input_names(content), observed, outputs)
    study = StudyFile(path, source.text, content, arrays, columns, expressions, ledger=ledger)
    study.check_expressions()
    if not study.patterns:
        study.check_outputs()
    return study


def _stated_names(content: Content) -> set[str]:
    """Return the names that the file gives to inputs, settings and outputs."""
    settings = next(iter(content.corners.values()), {})
    printed = content.simulator.outputs if content.simulator else {}
    return {*input_names(content), *settings, *content.derived, *content.specs, *printed}


def _observed(source: Source, content: Content, ledger: Ledger) -> dict[str, Sequence[Stated]]:
    """Return the columns of the table under [from_samples], if there is one."""
    if (samples := content.from_samples) is None:
        return {}
    options = TableOptions(**content.table.model_dump())
    table = read_table(source.beside(samples.table), samples.inputs, options)
    observed = observed_inputs(table, samples.inputs)
    ledger.add(table, [table.column(name) for name in samples.inputs])
    return observed
