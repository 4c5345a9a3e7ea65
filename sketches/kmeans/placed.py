"""The rows that a guide reaches: exact sums for each cell, a sample, and a table to recover few.

A placed row is its stage's name, its anchor, its rounded offset from that, and any kept values. It
does not depend on the other stages, so these tables add whatever guides their rows came by.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from pointsketch.sketches.base.arrays import Columns, Floats, Ints
from pointsketch.sketches.base.errors import InputError, NoAnswerError
from pointsketch.sketches.base.jit import kernel
from pointsketch.sketches.clustering.clouds import Clouds
from pointsketch.sketches.core import packing
from pointsketch.sketches.core.buffered import BufferedSketch, BufferedSpec
from pointsketch.sketches.core.updates import Updates
from pointsketch.sketches.guided.cells import Cells
from pointsketch.sketches.kmeans.sizes import MOST_ANCHORS
from pointsketch.sketches.kmeans.stage import MIDDLE, NAME_BITS, OFFSET_BITS, Offsets, Stage
from pointsketch.sketches.kmeans.tallies import Tallies
from pointsketch.sketches.tables import field, sums
from pointsketch.sketches.tables.records import Block, Rows
from pointsketch.sketches.tables.sample import Sample
from pointsketch.sketches.tables.sampler import UniformSampler
from pointsketch.sketches.tables.store import Shapes
from pointsketch.sketches.tables.sums import LIMB_BITS, LIMBS, Points

_LOW_BITS, _ANCHOR_BITS = 30, MOST_ANCHORS.bit_length() - 1
_KEY_BITS = _LOW_BITS, NAME_BITS - _LOW_BITS, _ANCHOR_BITS
_KEY = len(_KEY_BITS)
_CELLS = "cells "

NO_SUCH_CELL = "the sketch is corrupt: it has rows in a cell that its guide lacks"


@dataclass(frozen=True, kw_only=True)
class PlacedSpec(BufferedSpec):
    dimension: int
    kept_words: int
    """A group's code, if rows have one, and then their kept values."""

    sampler: UniformSampler
    tallies: Tallies

    @property
    def cell_words(self) -> int:
        return sums.width_of(self.dimension, 1) + self.tallies.width

    @property
    def bits(self) -> tuple[int, ...]:
        return _KEY_BITS + (OFFSET_BITS,) * self.dimension + (32,) * self.kept_words

    def shapes(self) -> Shapes:
        return {**super().shapes(), **self.sampler.shapes(self.layout)}

    @cached_property
    def block_rows(self) -> int:
        """Few enough to stay in the cache."""
        return min(max(300_000 // len(self.bits), 1000), 8000) // 32 * 32 + 16


@dataclass(frozen=True, eq=False)
class Located:
    """Placed rows in their coordinates."""

    cells: Ints
    """Each one's index, as in `Cells`."""

    points: Floats
    roundings: Floats
    """The furthest that rounding has moved each."""


class PlacedRows(BufferedSketch[PlacedSpec]):
    """It is a part of another sketch, and is never saved alone."""

    kind = "placed rows"

    def _start(self, spec: Any) -> None:
        super()._start(spec)
        self._cells: dict[int, Ints] = {}
        """For each stage's name, a row of sums for each anchor up to the last that is used."""

    @property
    def nbytes(self) -> int:
        return super().nbytes + sum(table.nbytes for table in self._cells.values())

    def add(self, stage: Stage, places: Offsets, kept: Points, weights: Ints) -> None:
        columns = np.empty((len(self._spec.bits), len(weights)), np.uint32)
        columns[0], columns[1] = stage.name % 2**_LOW_BITS, stage.name >> _LOW_BITS
        columns[2], dimension = places.owners, self._spec.dimension
        columns[_KEY : _KEY + dimension] = sums.by_row(places.offsets)
        columns[_KEY + dimension :] = kept.T
        self._add_rows(columns, weights)

    def names(self) -> set[int]:
        """The stages in which something is left."""
        waiting = np.unique(_names(self._net_buffer().columns)).tolist() if self._buffered else []
        if waiting and self._tables:
            self._flush()
            waiting = []
        return {name for name, table in self._cells.items() if table.any()}.union(waiting)

    def few_rows(self) -> Rows | None:
        """All the net rows, if they are few enough to be recovered."""
        return self._settle()

    def sample(self) -> Sample:
        """For when they are not. Raises `NoAnswerError`."""
        self._flush()
        return self._spec.sampler.sample(self._tables, self._spec.layout)

    def located(self, rows: Rows, stages: Mapping[int, Stage]) -> Located:
        names, owners = _names(rows.columns), rows.columns[2].astype(np.int64)
        offsets = rows.columns[_KEY : _KEY + self._spec.dimension].T.astype(np.float64)
        points, steps = np.empty(offsets.shape), np.empty(len(rows))
        for name, own in _by_name(names):
            stage = _stage_of(stages, name, int(owners[own].max()) + 1)
            points[own], steps[own] = (
                stage.points(owners[own], offsets[own]),
                stage.steps[owners[own]],
            )
        return Located(names << _ANCHOR_BITS | owners, points, self._rounding(steps))

    def cells(self, stages: Mapping[int, Stage]) -> "StageCells":
        """The cells that hold anything. Raises `NoAnswerError`."""
        self._flush()
        dimension = self._spec.dimension
        indices, unmatched = [np.empty(0, np.int64)], 0
        clouds, about = [Clouds(np.empty((0, dimension)), *np.empty((2, 0)))], [np.empty((3, 0))]
        rows = [np.empty((0, self._spec.cell_words), np.int64)]
        for name, table in sorted(self._cells.items()):
            if not len(used := np.flatnonzero(table.any(axis=1))):
                continue
            stage = _stage_of(stages, name, int(used[-1]) + 1)
            found = sums.Sums.read(
                table[used, : sums.width_of(dimension, 1)], dimension, OFFSET_BITS
            )
            live = found.counts > 0
            unmatched += int(np.maximum(-found.counts[~live], 1).sum())
            used, counts, limbs = used[live], found.counts[live], found.limbs[live]
            totals = found.coordinates[live] - MIDDLE * counts[:, None]
            shifts = totals / counts[:, None]
            variances, offsets = sums.spreads(counts, limbs, totals)
            unmatched += int(np.count_nonzero(variances < 0))
            steps, means = stage.steps[used], stage.points(used, shifts + MIDDLE)
            rows.append(table[used])
            indices.append(name << _ANCHOR_BITS | used)
            clouds.append(
                Clouds(means, counts.astype(np.float64), variances.clip(min=0) * steps**2)
            )
            about.append(np.array([offsets * steps**2, stage.reaches[used], self._rounding(steps)]))
        whole, (offsets, reaches, roundings) = Clouds.joined(*clouds), np.hstack(about)
        counts = whole.weights.astype(np.int64)
        cells = Cells(np.concatenate(indices), counts, whole.means, whole.variances, offsets)
        return StageCells(
            cells, reaches, roundings, unmatched, self._spec.tallies.read(np.vstack(rows))
        )

    def _rounding(self, steps: Floats) -> Floats:
        return np.asarray(steps * self._spec.dimension**0.5 / 2)

    def _encode(self, updates: Updates) -> Columns:
        raise NotImplementedError("its rows come through `add`")

    def _absorb(self, block: Block) -> None:
        spec = self._spec
        spec.sampler.add(self._tables, spec.layout, block)
        offsets = sums.by_row(block.columns[_KEY : _KEY + spec.dimension])
        owners, limbs = block.columns[2].astype(np.int64), _squared_lengths(offsets)
        for name, own in _by_name(_names(block.columns)):
            table = self._table(name, int(owners[own].max()) + 1)
            sums.add(table, owners[own], limbs[own], offsets[own], block.weights[own])
            if spec.tallies.width:
                words = block.columns[_KEY + spec.dimension :, own]
                spec.tallies.add(table, owners[own], words, block.weights[own])

    def _table(self, name: int, anchors: int) -> Ints:
        """The stage's sums, with room for at least so many anchors."""
        table = self._cells.get(name, np.zeros((0, self._spec.cell_words), np.int64))
        if len(table) < anchors:
            table = self._cells[name] = np.pad(table, [(0, anchors - len(table)), (0, 0)])
        return table

    def _merge(self, other: Self, sign: int) -> None:
        for name, table in list(other._cells.items()):
            field.accumulate(self._table(name, len(table))[: len(table)], table, sign)
        super()._merge(other, sign)

    def _sections(self, canonical: bool) -> dict[str, bytes]:
        sections = super()._sections(canonical)
        for name, table in self._cells.items() if sections.keys() != {"rows"} else ():
            if len(used := np.flatnonzero(table.any(axis=1))):
                count = int(used[-1]) + 1
                sections[f"{_CELLS}{name:x}"] = count.to_bytes(2, "little") + packing.pack(
                    table[:count]
                )
        return sections

    def _restore(self, sections: dict[str, memoryview]) -> None:
        for title in [title for title in sections if title.startswith(_CELLS)]:
            data = sections.pop(title)
            try:
                name, count = (
                    int(title.removeprefix(_CELLS), 16),
                    int.from_bytes(data[:2], "little"),
                )
            except ValueError:
                raise InputError(f"it has an unknown table {title!r}") from None
            shape = count, self._spec.cell_words
            if not 0 < count <= MOST_ANCHORS or len(data) < 2 + packing.least_bytes(shape):
                raise InputError(f"its table {title!r} is too short")
            packing.unpack(data[2:], self._table(name, count))
        super()._restore(sections)


@dataclass(frozen=True, eq=False)
class StageCells:
    """Cells, each one's reach, the furthest that it rounds a point, and the deletes they lacked."""

    cells: Cells
    reaches: Floats
    roundings: Floats
    unmatched: int
    tallies: Floats
    """As `Tallies.read` gives them."""


def _names(columns: Columns) -> Ints:
    return np.asarray(columns[1].astype(np.int64) << _LOW_BITS | columns[0])


def _by_name(names: Ints) -> Iterator[tuple[int, Ints | slice]]:
    if len(names) and (names == names[0]).all():
        yield int(names[0]), slice(None)
    elif len(names):
        order = np.argsort(names, kind="stable")
        for own in np.split(order, np.flatnonzero(np.diff(names[order])) + 1):
            yield int(names[own[0]]), own


def _stage_of(stages: Mapping[int, Stage], name: int, anchors: int) -> Stage:
    if name not in stages or len(stages[name]) < anchors:
        raise NoAnswerError(NO_SUCH_CELL)
    return stages[name]


@kernel
def _squared_lengths(offsets: Points) -> Ints:
    """In limbs."""
    limbs = np.zeros((len(offsets), LIMBS), np.int64)
    for i in range(len(offsets)):
        square = np.int64(0)
        for j in range(offsets.shape[1]):
            offset = np.int32(np.int32(offsets[i, np.uint64(j)]) - MIDDLE)
            square += np.int32(offset * offset)
        limbs[i, 0], limbs[i, 1] = square % 2**LIMB_BITS, square >> LIMB_BITS
    return limbs
