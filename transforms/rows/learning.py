"""Reading rows so as to learn their columns' spreads, means and categories."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pointsketch.sketches.toolkit import Survey
from pointsketch.transforms.rows.batch import POINTS, Batch
from pointsketch.transforms.rows.schema import Schema


def survey_schema(schema: Schema) -> Schema:
    """For a pass in which numbers may be blank, and text and weights may be anything."""
    texts = tuple(schema.categories)
    return replace(
        schema,
        columns=tuple(schema.lengths),
        as_points=bool(schema.lengths),
        as_items=False,
        own_numbers=(),
        own_labels=(),
        categories={},
        shown=texts,
        measures=tuple(n for n in schema.columns if n not in (*texts, *schema.lengths)),
        missing=None,
        takes_fractions=not schema.primary_key,
        weight_step=schema.weight_step if schema.primary_key else None,
        seen=frozenset(),
    )


def survey_of(batch: Batch, schema: Schema) -> Survey:
    """Of a batch that was read by a `survey_schema`."""
    survey, weights = Survey(), np.asarray(batch.real_weights, np.float64)
    for j, name in enumerate(schema.coordinates):
        survey.add_numbers(name, batch.arrays[POINTS][:, j], weights)
    for name in schema.measures:
        survey.add_numbers(name, batch.arrays["measure", name], weights)
    for name in schema.shown:
        survey.add_labels(name, batch.arrays["shown", name], weights)
    return survey


def surveyed_settings(survey: Survey, schema: Schema) -> Mapping[str, Any]:
    """The coordinates, and each one's scale and mean. Categories that are known stay so."""
    for name, values in schema.categories.items():
        own = survey.counts[name]
        for value in set(own).difference(values) if values else ():
            del own[value]
        own.update(dict.fromkeys(values, 1e-6))
    return survey.settings(replace(schema, categories={}).coordinates)
