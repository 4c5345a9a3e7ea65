"""The centers of a job's answers, one in each row, for other tools."""

import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import Any

import numpy as np

from pointsketch.pipelines.formats import writers
from pointsketch.pipelines.formats.writers import Record
from pointsketch.pipelines.results.answer import Answer, place_of
from pointsketch.pipelines.storage import files
from pointsketch.sketches import InputError
from pointsketch.transforms.rows import Schema, numbered


def write(path: str, answers: Sequence[Answer]) -> None:
    """In the format that the file's name asks for."""
    centers = [center for answer in answers for center in _centers_of(answer)]
    if len({answer.problem for answer in answers}) > 1:
        centers = [
            _Center(c.answer, c.point, {"problem": c.answer.problem} | c.about) for c in centers
        ]
    match PurePosixPath(path.lower()).suffix:
        case ".npy":
            width = max((len(answer.scale or ()) for answer in answers), default=0)
            data = io.BytesIO()
            np.save(
                data, np.array([center.point for center in centers]).reshape(len(centers), width)
            )
            files.write(path, data.getvalue())
        case ".geojson":
            collection = {"type": "FeatureCollection", "features": list(map(_feature, centers))}
            files.write(path, writers.to_json(collection).encode())
        case suffix:
            writers.write(path, (_row(center, suffix in (".csv", ".tsv")) for center in centers))


@dataclass(frozen=True)
class _Center:
    answer: Answer
    point: list[float]
    about: Record


def _centers_of(answer: Answer) -> Iterator[_Center]:
    result: Any = answer.result
    if getattr(result, "centers", None) is None:
        return
    means, examples = getattr(result, "means", None) or {}, getattr(result, "examples", None)
    for label, point in enumerate(result.centers.tolist()):
        about = place_of(answer) | {"label": label}
        about["cluster_id"] = answer.cluster_ids[label] if answer.cluster_ids else None
        about["size"] = None if result.sizes is None else float(result.sizes[label])
        about |= {f"mean_{name}": values[label] for name, values in means.items()}
        if examples is not None:
            about["examples"] = examples[label]
        yield _Center(answer, point, about)


def _row(center: _Center, is_flat: bool) -> Record:
    """A vector stays one column, unless the format has no arrays."""
    names = center.answer.columns or numbered(len(center.point))
    schema = Schema(tuple(names)) if is_flat else Schema().with_coordinates(names)
    values = iter(center.point)
    row: Record = {}
    for name in schema.columns:
        length = schema.lengths.get(name)
        row[name] = [next(values) for _ in range(length)] if length else next(values)
    about = {f"center_{name}" if name in row else name: v for name, v in center.about.items()}
    return about | row


def _feature(center: _Center) -> Record:
    if center.answer.metric != "geo":
        raise InputError("GeoJSON holds places, so it needs --metric geo")
    latitude, longitude = center.point
    geometry = {"type": "Point", "coordinates": [longitude, latitude]}
    return {"type": "Feature", "geometry": geometry, "properties": center.about}
