"""A run's columns, which are the inputs and then the corners' settings, as tables hold them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Self, TypeAlias

from gprisk.caveats import Caveat
from gprisk.errors import InputError, way_out
from gprisk.labels import Labels, same_label
from gprisk.study.config.keys.law_entry import DISCRETE
from gprisk.study.config.keys.patterns import listed
from gprisk.study.config.keys.schema import Content
from gprisk.study.tables import Table
from gprisk.study.tables.cells import flag_words, is_number, is_word
from gprisk.study.tables.runs import InputColumns
from gprisk.study.tables.table import plain_name

CORNER = "corner"
"""The column that names each run's corner, unless the study has given that name away."""

Stated: TypeAlias = float | str
"""A value as people write it: a number, or a label in the place of its code."""


@dataclass(frozen=True)
class StudyColumns(InputColumns):
    """Turns a table's cells into points, and points into what tables and templates hold."""

    labels: Labels
    levels: Mapping[str, Sequence[Stated]]  # the values that the study lists, by column
    whole: frozenset[str]  # the columns in which 3 is written so, and not as 3.0
    corners: Mapping[str, Mapping[str, Stated]]
    sampled: Mapping[str, Sequence[Stated]]  # the observed values of the inputs from samples
    names_corners: bool  # whether tables of these runs may have a column of the corners' names

    @classmethod
    def of(
        cls,
        content: Content,
        inputs: Sequence[str],
        sampled: Mapping[str, Sequence[Stated]],
        outputs: Sequence[str],
    ) -> Self:
        """Return those of a file whose arrays are spelled out. `sampled` holds observed inputs."""
        corners = {
            corner: {name: entry.value for name, entry in settings.items()}
            for corner, settings in content.corners.items()
        }
        settings = {
            x: [own[x] for own in corners.values()] for x in next(iter(corners.values()), ())
        }
        stated: dict[str, Sequence[Stated]] = {x: y.levels for x, y in content.inputs.items()}
        stated |= settings
        whole = {name for name, entry in content.inputs.items() if entry.family in DISCRETE}
        whole |= {name for name, values in stated.items() if int in map(type, values)}
        observed = {name: values for name, values in sampled.items() if name not in stated}
        whole |= {x for x, values in observed.items() if all(map(_is_whole, values))}
        stated |= {x: own for x, own in observed.items() if _is_text(own) or len(set(own)) == 1}
        levels = {name: list(dict.fromkeys(values)) for name, values in stated.items() if values}
        texts = {name: list(map(str, own)) for name, own in levels.items() if _is_text(own)}
        names = [*inputs, *settings]
        is_free = bool(corners) and CORNER not in map(plain_name, [*names, *outputs])
        return cls(names, Labels(texts), levels, frozenset(whole), corners, sampled, is_free)

    @property
    def settings(self) -> list[str]:
        return list(next(iter(self.corners.values()), ()))

    @property
    def header(self) -> list[str]:
        """The names of a `row`'s cells."""
        return [*self.names, *[CORNER] * self.names_corners]

    @property
    def words(self) -> list[str]:
        return [*self.corners, *(label for own in self.labels.values() for label in own)]

    def written(self, point: Sequence[float]) -> dict[str, Stated]:
        """Return a point's values by name, with its labels, and with whole numbers as `int`."""
        return {
            name: int(x) if name in self.whole and _is_whole(x) else x
            for name, x in self.labels.written(self.names, point).items()
        }

    def row(self, point: Sequence[float]) -> list[Stated]:
        """Return a point as a table's cells: its values, and then the name of its corner."""
        return [*self.written(point).values(), *[self.corner_of(point)] * self.names_corners]

    def corner_of(self, point: Sequence[float]) -> str:
        """Return the name of the corner whose settings a point has, or "" if there is none."""
        values = self.written(point).items()
        return next((name for name, own in self.corners.items() if own.items() <= values), "")

    def at_corner(self, inputs: Sequence[float], corner: str | None = None) -> list[float]:
        """Return the point with these inputs and a corner's settings; by default, the first's."""
        settings = self.corners.get(corner or next(iter(self.corners), ""), {})
        return [*inputs, *(self._code(name, settings[name]) for name in self.settings)]

    def needed(self, table: Table, others: int) -> list[str]:
        if not table.headed and len(table.names) == len(self.names) + others:
            return list(self.names)
        is_named = self.names_corners and table.find(CORNER) is not None
        implied = {name for name, own in self.levels.items() if len(own) == 1}
        implied |= set(self.settings if is_named else ())
        names = [x for x in self.names if x not in implied or table.find(x) is not None]
        for name in (x for x in self.settings if x in names and table.find(x) is None):
            if self.names_corners and table.headed:
                raise InputError(
                    f'{table.path}: there is no column "{name}", nor one called "{CORNER}". Give '
                    "each run's settings, or the name of its corner."
                )
        lacks_settings = any(x not in names and self.levels[x][1:] for x in self.settings)
        return [*names, *[CORNER] * lacks_settings]

    def read(
        self, table: Table, places: Mapping[str, int]
    ) -> tuple[list[list[float]], list[Caveat]]:
        is_named = self.names_corners and CORNER in places
        named = list(self._corners_in(table, places[CORNER])) if is_named else []
        columns, caveats = [], []
        for name in self.names:
            if name in places and name in self.labels:
                columns.append(self._codes_in(table, places[name], name))
                caveats += self._unknown_labels(table, name, columns[-1])
            elif name in places:
                columns.append(table.numbers(places[name], may_fail=False))
            elif len(self.levels[name]) == 1:
                columns.append([self._code(name, self.levels[name][0])] * len(table.rows))
            else:
                columns.append([self._code(name, self.corners[x][name]) for x in named])
        return columns, caveats

    def group(self, name: str, point: Sequence[float]) -> str:
        if self.names_corners and plain_name(name) == CORNER:
            return self.corner_of(point)
        column = self.called(name)
        return "" if column is None else str(self.written(point)[column])

    def called(self, name: str) -> str | None:
        """Return the column of listed or whole values that a table would know by this name."""
        separate = [x for x in self.names if x in self.levels or x in self.whole]
        alike = (x for x in separate if plain_name(x) == plain_name(name))
        return name if name in separate else next(alike, None)

    def _code(self, name: str, value: Stated) -> float:
        return self.labels.code(name, value) if isinstance(value, str) else float(value)

    def _corners_in(self, table: Table, at: int) -> Iterator[str]:
        for row, cell in zip(table.rows, table.texts(at), strict=True):
            if (corner := same_label(cell, list(self.corners))) is None:
                advice = way_out(cell, self.corners)
                cause = f"is not under [corners]. {advice} Or give the settings as columns."
                raise table.error(row, at, cause)
            yield corner

    def _codes_in(self, table: Table, at: int, name: str) -> list[float]:
        cells, known = table.texts(at), list(map(str, self.levels[name]))
        distinct = list(dict.fromkeys(cells))
        are_numbers = all(is_number(x) and same_label(x, known) is None for x in distinct)
        if cells and are_numbers and not any(map(is_number, known)):
            cause = f"is a number, and the study gives this column text: {_quoted(known)}."
            raise table.error(table.rows[0], at, f"{cause} Write each run's label.")
        codes = {x: self.labels.code(name, same_label(x, self.labels[name]) or x) for x in distinct}
        return [codes[cell] for cell in cells]

    def _unknown_labels(self, table: Table, name: str, codes: Sequence[float]) -> list[Caveat]:
        known = list(map(str, self.levels[name]))
        rows = [(row, x) for row, x in zip(table.rows, codes, strict=True) if x >= len(known)]
        if not rows:
            return []
        unknown = list(dict.fromkeys(self.labels[name][int(code)] for _, code in rows))
        runs = "That run informs" if len(rows) == 1 else f"Those {len(rows):,} runs inform"
        text = (
            f'{table.path.name}, {table.place} {rows[0][0].line}: "{name}" is {_quoted(unknown)}, '
            f"and the study lists only {_quoted(known)}. {runs} the model, but the risk is that "
            "of the listed values. Correct the table if it is a typo, or else list the value."
        )
        return [Caveat("unknown_label", text)]


def observed_inputs(table: Table, names: Sequence[str]) -> dict[str, Sequence[Stated]]:
    """Return these columns of a table of observed parts. One that is mostly words holds labels."""
    found: dict[str, Sequence[Stated]] = {}
    for name, at in ((name, table.column(name)) for name in names):
        cells = table.cells(at)
        words, numbers = sum(map(is_word, cells)), sum(map(is_number, cells))
        if flag_words(cells) or words <= numbers:
            found[name] = table.numbers(at, may_fail=False)
            continue
        spellings: dict[str, str] = {}
        found[name] = [spellings.setdefault(cell.casefold(), cell) for cell in table.texts(at)]
    return found


def _is_text(values: Sequence[Stated]) -> bool:
    return any(isinstance(value, str) for value in values[:1])


def _is_whole(value: Stated) -> bool:
    return not isinstance(value, str) and abs(value) <= 2**53 and value % 1 == 0


def _quoted(labels: Sequence[str]) -> str:
    return listed(labels, quote='"')
