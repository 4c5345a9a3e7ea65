"""Results as rows with a schema."""

# ruff: noqa: UP045 (Beam makes no schema of `X | None`)

import json
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Optional

import apache_beam as beam
from apache_beam.transforms.window import IntervalWindow

from pointsketch.sketches import InputError, Result
from pointsketch.transforms.rows import times


class CenterRow(NamedTuple):
    key: Optional[str]
    window_start: Optional[str]
    window_end: Optional[str]
    pane_index: int
    label: Optional[int]
    cluster_id: Optional[int]
    size: Optional[float]
    center: Sequence[float]
    examples: Sequence[str]
    measures: Sequence[str]
    means: Sequence[float]
    points: int
    estimate: Optional[float]
    lower: Optional[float]
    upper: Optional[float]
    status: str
    warnings: Sequence[str]


beam.coders.registry.register_coder(CenterRow, beam.coders.RowCoder)


class CenterRows(beam.PTransform):
    """Results, or (key, result) pairs, to one row for each center, for Beam's writers and SQL.

    A row has the `key` as text, `window_start` and `window_end` in ISO 8601, and the `pane_index`.
    It has the center's `label`, `cluster_id`, `size` and coordinates, as `center`. Its
    `examples` are JSON objects, and its `means` are those of the `measures`. A mean of no values is
    NaN, since BigQuery takes no null in an array. It repeats the result's `points` (its count),
    `estimate`, `lower`, `upper`, `status` and `warnings`.

    An empty result gives no row. One that failed gives a single row, with its `status` and no
    `label`, so that a table shows the failure.

    Raises:
        InputError: An element is no result, or is of a problem that has no centers.

    Example:
        >>> from pointsketch.transforms import KMeans
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     rows = pipeline | beam.Create([{"x": 1}, {"x": 3}, {"x": 90}])
        ...     centers = rows | KMeans.Globally(k=2) | CenterRows()
        ...     _ = centers | beam.Map(lambda row: print(row.size, list(row.center)))
        2.0 [2.0]
        1.0 [90.0]
    """

    def __init__(self) -> None:
        super().__init__()

    def expand(self, results: beam.PCollection) -> beam.PCollection:
        return results | "Rows" >> beam.FlatMap(_rows).with_output_types(CenterRow)


def _rows(
    element: Any, window: Any = beam.DoFn.WindowParam, pane: Any = beam.DoFn.PaneInfoParam
) -> Iterator[Any]:
    key, result = element if isinstance(element, tuple) else (None, element)
    if not isinstance(result, Result) or not hasattr(result, "centers"):
        raise InputError(f"CenterRows takes results with centers, not {type(result).__name__}")
    examples, means = getattr(result, "examples", None), getattr(result, "means", None) or {}
    is_interval = isinstance(window, IntervalWindow)
    without_center = CenterRow(
        key=None if key is None else str(key),
        window_start=times.iso(window.start.micros) if is_interval else None,
        window_end=times.iso(window.end.micros) if is_interval else None,
        pane_index=pane.index,
        label=None,
        cluster_id=None,
        size=None,
        center=[],
        examples=[],
        measures=list(means),
        means=[],
        points=result.count,
        estimate=result.estimate,
        lower=result.lower,
        upper=result.upper,
        status=result.status,
        warnings=list(result.warnings),
    )
    if result.centers is None:
        if result.status != "empty":
            yield without_center
        return
    sizes = getattr(result, "sizes", None)
    for label, center in enumerate(result.centers.tolist()):
        yield without_center._replace(
            label=label,
            cluster_id=result.cluster_ids[label] if result.cluster_ids else None,
            size=None if sizes is None else float(sizes[label]),
            center=center,
            examples=[json.dumps(row) for row in examples[label]] if examples else [],
            means=[math.nan if each[label] is None else each[label] for each in means.values()],
        )
