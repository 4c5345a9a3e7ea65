"""Finding the grid of bounded rows, as a side input for the pass that sketches them."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.transforms.window import GlobalWindows

from pointsketch.sketches import Grid, InputError, Sketch, Updates
from pointsketch.sketches.toolkit import EUCLIDEAN, MAX_COORDINATE
from pointsketch.transforms.combining.template import Template, Unplanned
from pointsketch.transforms.elements import kinds
from pointsketch.transforms.elements.fields import POINT, Fields, for_python
from pointsketch.transforms.elements.reader import Reading, RowReader, Shape
from pointsketch.transforms.gathering import Gathering
from pointsketch.transforms.profiling.grids import fitted_grid
from pointsketch.transforms.profiling.profile import Profile, Profiler, ProfileRequest
from pointsketch.transforms.rows.batch import POINTS, Batch
from pointsketch.transforms.rows.grid_warnings import grid_warnings
from pointsketch.transforms.rows.schema import Schema

_LOG = logging.getLogger("pointsketch")
_TOP_ROWS = 200
"""So many rows settle which fields are the point, and how long its vectors are."""


def planned_template(pairs: beam.PCollection, unplanned: Unplanned, fields: Fields) -> Any:
    """A side input with one `Template`, whose grid holds the rows of every key and window."""
    if not pairs.is_bounded:
        raise InputError("an unbounded source cannot be read twice, so give the grid")
    elements = (
        pairs | "Elements" >> beam.Values() | "AllWindows" >> beam.WindowInto(GlobalWindows())
    )
    shapes = (
        elements
        | "Top" >> beam.CombineGlobally(_TopFn(fields))
        | "Shape" >> beam.Map(_shape_of, fields, unplanned.metric)
    )
    if unplanned.metric != EUCLIDEAN:  # the metric has bounds of its own
        return beam.pvalue.AsSingleton(shapes | "Grid" >> beam.Map(_on_metric, unplanned))
    shape = beam.pvalue.AsSingleton(shapes)
    templates = (
        elements
        | "Profile" >> beam.ParDo(_ProfileBundle(fields), shape)
        | "Profiles" >> beam.CombineGlobally(_merged)
        | "Grid" >> beam.Map(_on_fitted_grid, unplanned, shape)
    )
    return beam.pvalue.AsSingleton(templates)


class _TopFn(beam.CombineFn):
    """Keeps the first rows or points that come."""

    def __init__(self, fields: Fields) -> None:
        super().__init__()
        self._reader = RowReader(fields, Shape())

    def create_accumulator(self) -> list[Any]:
        return []

    def add_input(self, top: list[Any], element: Any) -> list[Any]:
        if len(top) < _TOP_ROWS:
            with suppress(Exception):  # the next pass meets a bad element again, and names it
                picked = self._reader.picked(element) if self._reader.fields.point else element
                top += _first_rows(picked)
        return top

    def merge_accumulators(self, tops: Iterable[list[Any]]) -> list[Any]:
        return [row for top in tops for row in top][:_TOP_ROWS]

    def extract_output(self, top: list[Any]) -> list[Any]:
        return top


def _first_rows(element: Any) -> list[Any]:
    element = element.points if isinstance(element, Updates) else element
    if kinds.is_row(element):
        return [dict(kinds.fields_of(element))]
    if kinds.is_table(element):
        return kinds.rows_of(kinds.taken(element, range(min(len(element), _TOP_ROWS))))
    return list(kinds.as_points(element, None)[:1].tolist())


def _shape_of(top: list[Any], fields: Fields, metric: str) -> Shape:
    if named := [row for row in top if isinstance(row, dict)]:
        schema = RowReader(fields, Shape(metric=metric)).read_rows(named).schema
        assert schema is not None
        names = () if schema.columns == (POINT,) else schema.coordinates
        return Shape(len(schema.coordinates), names)
    widths = [len(point) for point in top]
    return Shape(max(set(widths), key=widths.count) if top else len(fields.columns) or None)


class _ProfileBundle(Gathering):
    """Bad rows are passed over, since the next pass deals with them."""

    def __init__(self, fields: Fields) -> None:
        super().__init__()
        self._fields = fields

    def start_bundle(self) -> None:
        super().start_bundle()
        self._profiler = _profiler()
        self._reader: RowReader | None = None

    def process(self, element: Any, shape: Shape) -> Iterator[Any]:
        self._reader = self._reader or RowReader(self._fields, shape)
        if isinstance(element, Sketch):
            raise InputError("a sketch has a grid already; give that grid, or use Query")
        try:
            element = self._reader.picked(element) if self._fields.point else element
        except Exception:
            return
        if kinds.is_row(element) or kinds.is_point(element, shape.width):
            yield from self.hold(element, element, group=kinds.is_row(element))
            return
        with suppress(InputError):
            is_table = kinds.is_table(element)
            self._add(self._reader.read_table(element) if is_table else element)

    def release(self, waiting: list[Any]) -> Iterator[Any]:
        assert self._reader is not None
        try:
            self._add(self._reader.read_rows(waiting) if kinds.is_row(waiting[0]) else waiting)
        except InputError:
            middle = len(waiting) // 2
            for half in (waiting[:middle], waiting[middle:]) if middle else ():
                yield from self.release(half)

    def finish_bundle(self) -> Iterator[Any]:
        yield from super().finish_bundle()
        if (profile := self._profiler.profile()).witnesses:
            yield GlobalWindows.windowed_value(profile)
        self._profiler = _profiler()

    def _add(self, block: Any) -> None:
        assert self._reader is not None
        updates = block.updates if isinstance(block, Reading) else block
        updates = updates if isinstance(updates, Updates) else Updates(updates)
        points = updates.points
        if kinds.is_table(points):  # within an `Updates`, where it has no roles
            points = RowReader(Fields(), self._reader.shape).read_table(points).updates.points
        points = kinds.as_points(points, self._reader.shape.width)
        weights = np.broadcast_to(updates.weights, len(points)).astype(np.int64)
        batch = Batch("", np.arange(len(points)), weights, {POINTS: points})
        if len(usable := batch[(np.abs(points) <= np.float64(MAX_COORDINATE)).all(axis=1)]):
            self._profiler.add(usable)


def _profiler() -> Profiler:
    return Profiler(ProfileRequest(Schema()))


def _merged(profiles: Iterable[Profile]) -> Profile:
    profiler = _profiler()
    for profile in profiles:
        profiler.merge(profile)
    return profiler.profile()


def _on_fitted_grid(profile: Profile, unplanned: Unplanned, shape: Shape) -> Template:
    if not profile.witnesses:
        return Template(
            unplanned.stand_in if shape.width is None else _on_unit_grid(unplanned, shape)
        )
    grid, advice = fitted_grid(profile, shape.names or None)
    if advice:
        _LOG.warning("a few values lie too far from the rest for one grid to resolve both")
    for warning in () if profile.pilot is None else grid_warnings(grid, profile.pilot.points):
        _LOG.warning("%s", for_python(warning).replace("--", "a Grid's "))
    return Template(unplanned.make(grid))


def _on_unit_grid(unplanned: Unplanned, shape: Shape) -> Sketch[Any]:
    """For rows that are all bad."""
    return unplanned.make(Grid([0] * (shape.width or 1), 1, columns=shape.names or None))


def _on_metric(shape: Shape, unplanned: Unplanned) -> Template:
    if shape.width is None:
        return Template(unplanned.stand_in)
    if unplanned.metric == "geo":
        return Template(unplanned.make(Grid.geo(shape.names or None)))
    return Template(unplanned.make(Grid.cosine(shape.names or shape.width)))
