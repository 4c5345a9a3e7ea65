"""The one adapter that turns any sketch into a CombineFn."""

import logging
from collections.abc import Iterable
from typing import Any, Unpack

import apache_beam as beam

from pointsketch.sketches import InputError, Result, Sketch
from pointsketch.transforms.combining.accumulator import Accumulator, Total
from pointsketch.transforms.combining.coders import AccumulatorCoder
from pointsketch.transforms.combining.template import Template, Unplanned
from pointsketch.transforms.elements.fields import ColumnsAndRoles, Fields
from pointsketch.transforms.elements.reader import RowReader, Shape
from pointsketch.transforms.results.origins import with_spreads

_LOG = logging.getLogger("pointsketch")


class SketchFn(beam.CombineFn):
    """Combines rows into a sketch, and emits that sketch.

    An element is a row (a dict, `beam.Row`, named tuple or dataclass), a table of rows (Arrow,
    pandas or polars), a bare point or an array of them, an `Updates`, or a sketch to merge in.
    Elements are never changed. A bad row fails the bundle, with its reason.

    The accumulators of a `KMeansSketch` are its parts. Give one that has seen a sample, or use the
    `Globally` and `PerKey` transforms, which see to it that only each key's total grows.

    Args:
        like: A sketch whose spec the accumulators take. Its points are ignored.
        **roles: What the fields of rows and tables mean. Each is optional:

            columns: The coordinates, of which any may be a vector. By default they are the grid's
                columns, or else the numeric fields but for ids and times.
            point: In place of `columns`, a function from an element to its point.
            op_column: Says whether a row is an insert or a delete.
            weight_column: A signed whole multiplicity.
            group_column: The group, for fair k-center.
            position_column: The place in the stream, for the improving sketches.
            keep_columns: Fields to show in each cluster's `examples`, for k-means and k-median.
            measure_columns: Numbers to average in each cluster's `means`, likewise.

    Raises:
        TypeError: `like` is not a sketch.
        InputError: A role is no name, or does not suit the sketch.

    Example:
        >>> from pointsketch.sketches import CoresetSketch, Grid
        >>> rows = [{"x": 1, "op": "insert"}, {"x": 2, "op": "insert"}, {"x": 1, "op": "delete"}]
        >>> SketchFn(CoresetSketch(Grid(0, 9)), op_column="op").apply(rows)
        <CoresetSketch of 1 points>
    """

    _output_type: type = Sketch

    def __init__(self, like: Sketch[Any], **roles: Unpack[ColumnsAndRoles]) -> None:
        super().__init__()
        if isinstance(like, Unplanned):
            raise InputError(
                "a CombineFn sees each row once, so it needs a grid; on bounded input, the "
                "problem's Globally and PerKey transforms find one"
            )
        unknown = dict(roles)
        fields = Fields.of(unknown)
        if unknown:
            raise TypeError(f"unexpected argument {min(unknown)!r}")
        self.template = like if isinstance(like, Template) else Template(like)
        if (keeping := fields.kept_in(self.template.like)) is not self.template.like:
            self.template = Template(keeping)
        self.reader = RowReader(fields, Shape.of(self.template.like))
        for extra, name in ("groups", "group_column"), ("positions", "position_column"):
            if getattr(fields, name) and extra not in self.template.like.extras:
                raise InputError(f"this {self.template.like.kind} sketch takes no {name}")

    def create_accumulator(self) -> Sketch[Any]:
        return self.template.like.empty()

    def add_input(self, accumulator: Any, element: Any) -> Any:
        if type(accumulator) is Accumulator:
            waiting = accumulator.waiting
            if type(element) is accumulator.usual_type and len(waiting) < accumulator.room:
                waiting.append(element)
            else:
                accumulator.add(element)
            return accumulator
        opened = self._opened(accumulator)
        opened.add(element)
        return opened.simplest()

    def merge_accumulators(self, accumulators: Iterable[Any]) -> Any:
        others = map(self._opened, accumulators)
        total = next(others, None) or self._opened(self.create_accumulator())
        for other in others:
            total.take_in(other)
        return total.simplest()

    def extract_output(self, accumulator: Any) -> Any:
        # A runner may go on adding to the accumulator after a pane has been emitted.
        sketch = sketch_of(self._opened(accumulator).total())
        return sketch.empty() + sketch

    def get_accumulator_coder(self) -> AccumulatorCoder:
        return AccumulatorCoder()

    def default_type_hints(self) -> Any:
        hints = beam.typehints.decorators.IOTypeHints.empty()
        return hints.with_input_types(Any).with_output_types(self._output_type)

    def display_data(self) -> dict[str, Any]:
        like = self.template.like
        about = {"sketch": like.kind, "seed": like.describe()["spec"]["seed"]}
        return about | self.reader.fields.display_data()

    def _opened(self, held: Any) -> Accumulator:
        return Accumulator.of(self.reader, self.template.like, held)


class QueryFn(SketchFn):
    """Combines rows into a sketch, and emits its answer to a query. Each problem's Fn is one.

    Args:
        like: A sketch whose spec the accumulators take, such as one that was saved.
        query: The name of the sketch's method that gives the `Result`.
        **arguments: That method's arguments, and the roles that `SketchFn` takes.

    Raises:
        InputError: The sketch refuses these arguments.

    Example:
        >>> from pointsketch.sketches import CoresetSketch, Grid
        >>> cost = QueryFn(CoresetSketch(Grid(0, 9, resolution=1)), "cost", centers=[[0]])
        >>> cost.apply([[3], [4]]).estimate
        25.0
    """

    measures_spreads = True
    """Whether results note how wide their clusters are, which `TrackClusters` goes by."""

    def __init__(self, like: Sketch[Any], query: str, **arguments: Any) -> None:
        if learns := arguments.get("learns"):
            raise InputError(
                f"a CombineFn cannot learn `{learns[0]}` from its rows; use the transform, or give "
                "the arguments that `learnt` finds for a sample"
            )
        super().__init__(like, **vars(Fields.of(arguments)))
        self._query, self._arguments = query, arguments
        # Asking the empty sketch checks the arguments now, and not on a worker.
        self._output_type = type(self.extract_output(self.create_accumulator()))

    def extract_output(self, accumulator: Any) -> Result:
        total = self._opened(accumulator).total()
        result: Result = total.answer(self._query, self._arguments)
        return with_spreads(result, total.sketch) if self.measures_spreads else result

    def display_data(self) -> dict[str, Any]:
        arguments = {name: str(value) for name, value in self._arguments.items()}
        return super().display_data() | {"query": self._query} | arguments


def sketch_of(total: Total) -> Sketch[Any]:
    """A sketch has no place for warnings about its rows, so they are logged."""
    for notice in total.notices:
        _LOG.warning("%s", notice)
    return total.sketch
