"""Finding bounded rows' grid or guide, as a side input for the pass that sketches them."""

import logging
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.transforms.window import GlobalWindows

from pointsketch.sketches import Grid, InputError, KMeansSketch, Notice, Sketch, Updates
from pointsketch.sketches.toolkit import (
    EUCLIDEAN,
    MAX_COORDINATE,
    Setting,
    for_rows,
    in_steps,
    rows_to_foresee,
    space_of,
)
from pointsketch.transforms.combining.template import Template, Unplanned
from pointsketch.transforms.elements import kinds
from pointsketch.transforms.elements.fields import POINT, Fields
from pointsketch.transforms.elements.reader import CheckedRows, RowReader, Shape
from pointsketch.transforms.gathering import Gathering
from pointsketch.transforms.profiling.grids import fitted_grid, guide_for
from pointsketch.transforms.profiling.profile import Profile, Profiler, ProfileRequest
from pointsketch.transforms.rows import (
    POINTS,
    Batch,
    Schema,
    about_left_out,
    about_rounding,
    listing,
)

_LOG = logging.getLogger("pointsketch")
_TOP_ROWS = 200
"""So many rows settle which fields are the point, and how long its vectors are."""


def planned_template(pairs: beam.PCollection, unplanned: Unplanned, fields: Fields) -> Any:
    """A side input with one `Template`, whose grid holds the rows of every key and window."""
    if not pairs.is_bounded:
        raise InputError("an unbounded source cannot be read twice, so give the grid")
    elements = elements_of(pairs)
    shapes = _shapes(elements, fields, unplanned.metric)
    if unplanned.metric != EUCLIDEAN:  # the metric has bounds of its own
        return beam.pvalue.AsSingleton(shapes | "Grid" >> beam.Map(_on_metric, unplanned))
    shape = beam.pvalue.AsSingleton(shapes)
    profiles = _profiles(elements, fields, shape, None)
    return beam.pvalue.AsSingleton(profiles | "Grid" >> beam.Map(_on_fitted_grid, unplanned, shape))


def completed_template(
    pairs: beam.PCollection,
    template: Template,
    learnt: Any,
    fields: Fields,
    foresees: bool,
    needs_grid: bool,
) -> Any:
    """For a `KMeansSketch`: a side input with one `Template` that knows the rows' columns.

    If it `foresees`, its guide is grown on a sample, so that few rows have to be shuffled.
    `learnt` holds that template already, if an earlier pass has made it.
    """
    elements, templates = elements_of(pairs), learnt
    if learnt is None:
        shapes = _shapes(elements, fields, Shape.of(template.like).metric)
        templates = shapes | "Columns" >> beam.Map(_with_columns, template)
    if foresees or needs_grid:
        like = beam.pvalue.AsSingleton(templates)
        shape = beam.pvalue.AsSingleton(templates | "Known" >> beam.Map(lambda t: Shape.of(t.like)))
        profiles = _profiles(elements, fields, shape, like if foresees else None)
        templates = profiles | "Guide" >> beam.Map(_foreseeing, like, foresees, needs_grid)
    return beam.pvalue.AsSingleton(templates)


def elements_of(pairs: beam.PCollection, label: str = "") -> beam.PCollection:
    """Those of all keys and windows."""
    values = pairs | f"{label}Elements" >> beam.Values()
    return values | f"{label}AllWindows" >> beam.WindowInto(GlobalWindows())


def top_rows(elements: beam.PCollection, fields: Fields, label: str = "Top") -> beam.PCollection:
    """One element, whose `rows` are the first that came."""
    return elements | label >> beam.CombineGlobally(_TopFn(fields))


def _shapes(elements: beam.PCollection, fields: Fields, metric: str) -> beam.PCollection:
    """The elements' one `Shape`."""
    return top_rows(elements, fields) | "Shape" >> beam.Map(_shape_of, fields, metric)


def _profiles(elements: beam.PCollection, fields: Fields, shape: Any, guided: Any) -> Any:
    """One `Profile`, whose pilot is large enough for the template that is to be `guided`."""
    parts = elements | "Profile" >> beam.ParDo(_ProfileBundle(fields), shape, guided)
    return parts | "Profiles" >> beam.CombineGlobally(_merged)


@dataclass
class _Top:
    rows: list[Any] = field(default_factory=list)
    """The first rows or points that came."""

    values: dict[str, Any] = field(default_factory=dict)
    """One of each field that has a value in any row."""


class _TopFn(beam.CombineFn):
    def __init__(self, fields: Fields) -> None:
        super().__init__()
        self._reader = RowReader(fields, Shape())
        self._chooses = not (fields.columns or fields.point)

    def create_accumulator(self) -> _Top:
        return _Top()

    def add_input(self, top: _Top, element: Any) -> _Top:
        if len(top.rows) < _TOP_ROWS:
            with suppress(Exception):  # the next pass meets a bad element again, and names it
                picked = self._reader.picked(element) if self._reader.fields.point else element
                top.rows += _first_rows(picked)
        if self._chooses and not (type(element) is dict and element.keys() <= top.values.keys()):
            top.values |= _new_values(element, top.values)
        return top

    def merge_accumulators(self, tops: Iterable[_Top]) -> _Top:
        merged = _Top()
        for top in tops:
            merged = _Top((merged.rows + top.rows)[:_TOP_ROWS], top.values | merged.values)
        return merged

    def extract_output(self, top: _Top) -> _Top:
        return top


def _new_values(element: Any, known: Collection[str]) -> dict[str, Any]:
    if isinstance(element, list | np.ndarray):
        return {}
    if kinds.is_row(element):
        row = kinds.fields_of(element)
        return {name: row[name] for name in row.keys() - known if row[name] is not None}
    if not kinds.is_table(element):
        return {}
    table = kinds.as_arrow(element)
    filled = {name: table[name].drop_null() for name in set(table.column_names).difference(known)}
    return {name: values[0].as_py() for name, values in filled.items() if len(values)}


def _first_rows(element: Any) -> list[Any]:
    if isinstance(element, Sketch):
        return []
    element = element.points if isinstance(element, Updates) else element
    if kinds.is_row(element):
        return [dict(kinds.fields_of(element))]
    if kinds.is_table(element):
        return kinds.rows_of(kinds.taken(element, range(min(len(element), _TOP_ROWS))))
    return list(kinds.as_points(element, None)[:1].tolist())


def _shape_of(top: _Top, fields: Fields, metric: str) -> Shape:
    if named := [row for row in top.rows if isinstance(row, dict)]:
        reader = RowReader(fields, Shape(metric=metric))
        schema = reader.read_rows(named).schema
        assert schema is not None
        names = () if schema.columns == (POINT,) else schema.coordinates
        notices = *about_left_out(schema), *_about_later_fields(named, top.values, reader, schema)
        return Shape(len(schema.coordinates), names, notices=notices)
    widths = [len(point) for point in top.rows]
    return Shape(max(set(widths), key=widths.count) if widths else len(fields.columns) or None)


def _about_later_fields(
    rows: list[dict[str, Any]], values: dict[str, Any], reader: RowReader, schema: Schema
) -> Iterator[Notice]:
    """Of the fields that would be coordinates, had the first rows had their values."""
    later = {n: value for n, value in values.items() if all(row.get(n) is None for row in rows)}
    with suppress(InputError):
        fuller = reader.read_rows([row | later for row in rows]).schema
        if fuller and (missed := [name for name in fuller.columns if name not in schema.columns]):
            text = f"left out {listing(missed, 8)}, which hold numbers only after the first rows"
            yield Notice("later-columns", text, Setting("columns"), " chooses the coordinates")


class _ProfileBundle(Gathering):
    """Bad rows are passed over, since the next pass deals with them."""

    def __init__(self, fields: Fields) -> None:
        super().__init__()
        self._fields = fields

    def start_bundle(self) -> None:
        super().start_bundle()
        self._profiler = _profiler(0)
        self._reader: RowReader | None = None

    def process(self, element: Any, shape: Shape, guided: Template | None) -> Iterator[Any]:
        if self._reader is None:
            self._reader = RowReader(self._fields, shape)
            if guided and isinstance(guided.like, KMeansSketch) and shape.width:
                self._profiler = _profiler(rows_to_foresee(guided.like))
        if isinstance(element, KMeansSketch):  # which has its guide already
            return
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
        self._profiler = self._profiler.emptied()

    def _add(self, block: Any) -> None:
        assert self._reader is not None
        updates = block.updates if isinstance(block, CheckedRows) else block
        updates = updates if isinstance(updates, Updates) else Updates(updates)
        points = updates.points
        if kinds.is_table(points):  # within an `Updates`, where it has no roles
            points = RowReader(Fields(), self._reader.shape).read_table(points).updates.points
        points = kinds.as_points(points, self._reader.shape.width)
        steps = in_steps(updates.weights, self._reader.shape.weight_step)
        weights = np.broadcast_to(steps, len(points)).astype(np.int64)
        batch = Batch("", np.arange(len(points)), weights, {POINTS: points})
        if len(usable := batch[(np.abs(points) <= np.float64(MAX_COORDINATE)).all(axis=1)]):
            self._profiler.add(usable)


def _profiler(pilot_rows: int) -> Profiler:
    return Profiler(ProfileRequest(Schema(), pilot_rows))


def _merged(profiles: Iterable[Profile]) -> Profile:
    profiler = _profiler(0)
    for profile in profiles:
        if profile.pilot is not None and not profiler.has_rows:
            profiler = _profiler(profile.pilot.size)
        profiler.merge(profile)
    return profiler.profile()


def _with_columns(shape: Shape, template: Template) -> Template:
    like: Any = template.like
    if not shape.width:
        return template
    notices = () if like.columns else shape.notices
    return Template(for_rows(like, shape.names or shape.width, None), notices)


def _foreseeing(profile: Profile, template: Template, foresees: bool, needs_grid: bool) -> Template:
    like: Any = template.like
    if profile.pilot is None:
        return template
    if (space := space_of(like)).metric == EUCLIDEAN:
        _log_warnings(space, profile)
    if needs_grid and space.metric == EUCLIDEAN:
        like = for_rows(like, space.width, fitted_grid(profile, space.columns)[0])
    return Template(guide_for(like, profile.pilot) if foresees else like, template.notices)


def _on_fitted_grid(profile: Profile, unplanned: Unplanned, shape: Shape) -> Template:
    if not profile.witnesses:
        return Template(
            unplanned.stand_in if shape.width is None else _on_unit_grid(unplanned, shape)
        )
    grid, advice = fitted_grid(profile, shape.names or None)
    if advice:
        _LOG.warning("%s", advice)
    _log_warnings(grid, profile)
    return Template(unplanned.make(grid), shape.notices)


def _log_warnings(grid: Any, profile: Profile) -> None:
    for warning in () if profile.pilot is None else about_rounding(grid, profile.pilot.points):
        _LOG.warning("%s", warning)


def _on_unit_grid(unplanned: Unplanned, shape: Shape) -> Sketch[Any]:
    """For rows that are all bad."""
    return unplanned.make(Grid([0] * (shape.width or 1), 1, columns=shape.names or None))


def _on_metric(shape: Shape, unplanned: Unplanned) -> Template:
    if shape.width is None:
        return Template(unplanned.stand_in)
    if unplanned.metric == "geo":
        return Template(unplanned.make(Grid.geo(shape.names or None)), shape.notices)
    return Template(unplanned.make(Grid.cosine(shape.names or shape.width)), shape.notices)
