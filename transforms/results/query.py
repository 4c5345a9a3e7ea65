"""Asking sketches that a pipeline has made."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import apache_beam as beam

from pointsketch.sketches import InputError, Result, Sketch
from pointsketch.transforms import hints, windowing
from pointsketch.transforms.results.in_order import OrderedStep, in_order
from pointsketch.transforms.results.origins import with_spreads
from pointsketch.transforms.results.tracker import WARM_QUERIES


class Query(beam.PTransform):
    """Sketches to their results, or (key, sketch) pairs to (key, result) pairs.

    One PCollection of sketches can feed several queries, as well as `RunningTotals` or a sink.

    Args:
        query: The name of the sketch's method, such as "kmeans", or a function of the sketch.
        warm_start: For "kmeans" and "kmedian": begin each of a key's windows from the centers of
            the one before, so that its clusters stay put. They are then solved one by one.
        **arguments: The arguments of that method or function.

    Raises:
        InputError: An element is no sketch, or is of a kind that has no such query.

    Example:
        >>> from pointsketch.sketches import CoresetSketch, Grid
        >>> from pointsketch.transforms import Sketches
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     _ = (
        ...         pipeline
        ...         | beam.Create([[1], [3]])
        ...         | Sketches.Globally(CoresetSketch(Grid(0, 9, resolution=1)))
        ...         | Query("kmeans", k=1)
        ...         | beam.Map(lambda result: print(result.centers.tolist()))
        ...     )
        [[2.0]]
    """

    def __init__(
        self, query: str | Callable[..., Any], *, warm_start: bool = False, **arguments: Any
    ) -> None:
        if not (isinstance(query, str) or callable(query)):
            raise InputError(f"a query is a method's name or a function, not {query!r:.80}")
        if warm_start and query not in WARM_QUERIES:
            raise InputError("only kmeans and kmedian can take a warm start")
        self._query, self._arguments, self._warm_start = query, arguments, warm_start
        super().__init__()

    def expand(self, sketches: beam.PCollection) -> beam.PCollection:
        output_type = hints.with_values(sketches, Result if isinstance(self._query, str) else Any)
        if self._warm_start:
            step = _WarmQuery(self._query, self._arguments)
            return in_order(sketches, step, "a warm start", output_type)
        ask = beam.Map(_asked, self._query, self._arguments, not windowing.is_global(sketches))
        return sketches | "Ask" >> ask.with_output_types(output_type)

    def default_label(self) -> str:
        return f"Query({self._name})"

    def display_data(self) -> dict[str, Any]:
        return {"query": self._name} | {name: str(v) for name, v in self._arguments.items()}

    @property
    def _name(self) -> str:
        return str(getattr(self._query, "__name__", self._query))


@dataclass(frozen=True)
class _WarmQuery(OrderedStep):
    """Its state is the latest window's end and centers, as JSON. Savepoints hold that."""

    query: Any
    arguments: dict[str, Any]

    def __call__(self, key: Any, state: bytes | None, end: int, sketch: Any) -> tuple[Any, Any]:
        latest, start = json.loads(state) if state else (end, None)
        result = _asked(sketch, self.query, self.arguments | {"start": start}, is_windowed=True)
        if result.centers is not None and end >= latest:
            state = json.dumps([end, result.centers.tolist()]).encode()
        return state, result


def _asked(element: Any, query: Any, arguments: dict[str, Any], is_windowed: bool) -> Any:
    is_keyed = isinstance(element, tuple)
    sketch = element[1] if is_keyed else element
    if not isinstance(sketch, Sketch):
        raise InputError(f"Query takes sketches, not {type(sketch).__name__}; see Sketches")
    if callable(query):
        answer = query(sketch, **arguments)
    elif hasattr(sketch, query):
        answer = getattr(sketch, query)(**arguments)
    else:
        raise InputError(f"a {sketch.kind} sketch has no query {query!r}")
    answer = with_spreads(answer, sketch) if is_windowed else answer
    return (element[0], answer) if is_keyed else answer
