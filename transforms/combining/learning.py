"""A pass that learns bounded rows' scales, means and categories, before they are sketched."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.transforms.window import GlobalWindows

from pointsketch.sketches import InputError
from pointsketch.sketches.toolkit import Survey, with_learnt
from pointsketch.transforms.combining.first_pass import elements_of, top_rows
from pointsketch.transforms.combining.template import Template
from pointsketch.transforms.elements import kinds
from pointsketch.transforms.elements.fields import Fields
from pointsketch.transforms.elements.reader import RowReader, Shape
from pointsketch.transforms.gathering import Gathering
from pointsketch.transforms.rows import (
    Chunk,
    Schema,
    Spelling,
    decode,
    survey_of,
    survey_schema,
    surveyed_settings,
)


def learnt_template(
    pairs: beam.PCollection, template: Template, fields: Fields, wanted: Sequence[str]
) -> beam.PCollection:
    """One `Template`, which has its rows' categories, and the `wanted` of `scale` and `missing`."""
    if not pairs.is_bounded:
        raise InputError(
            f"an unbounded source cannot be read twice to learn `{wanted[0]}`; give the arguments "
            "that `learnt` finds for a sample"
        )
    elements = elements_of(pairs, "Surveyed")
    schemas = top_rows(elements, fields, "SurveyedTop") | "Schema" >> beam.Map(_schema_of, fields)
    schema = beam.pvalue.AsSingleton(schemas)
    parts = elements | "Survey" >> beam.ParDo(_SurveyBundle(), schema)
    survey = parts | "Surveys" >> beam.CombineGlobally(Survey.total)
    return survey | "Learn" >> beam.Map(_with_learnt, schema, template, wanted)


def _schema_of(top: Any, fields: Fields) -> Schema | None:
    if not top.rows:
        return None
    if fields.point or not all(isinstance(row, dict) for row in top.rows):
        raise InputError("scales and means are learnt from rows with named fields, or from tables")
    table = kinds.table_of_rows(top.rows, list(dict.fromkeys(n for r in top.rows for n in r)))
    return RowReader(fields, Shape()).schema_of(table).with_learning(_chunk(table))


class _SurveyBundle(Gathering):
    """Bad rows are passed over, since the next pass deals with them."""

    def start_bundle(self) -> None:
        super().start_bundle()
        self._surveys: list[Survey] = []

    def process(self, element: Any, schema: Any) -> Iterator[Any]:
        self._schema = survey_schema(schema)
        if kinds.is_row(element):
            yield from self.hold(element, element)
        elif kinds.is_table(element):
            self._add(kinds.as_arrow(element))

    def release(self, waiting: list[Any]) -> Iterator[Any]:
        rows = list(map(kinds.fields_of, waiting))
        with suppress(InputError):
            self._add(kinds.table_of_rows(rows, list(dict.fromkeys(n for r in rows for n in r))))
        yield from ()

    def finish_bundle(self) -> Iterator[Any]:
        yield from super().finish_bundle()
        yield GlobalWindows.windowed_value(Survey.total(self._surveys))

    def _add(self, table: Any) -> None:
        batch = decode(_chunk(table), self._schema, Spelling(), None).batch
        self._surveys = [Survey.total([*self._surveys, survey_of(batch, self._schema)])]


def _with_learnt(
    survey: Survey, schema: Schema | None, template: Template, wanted: Sequence[str]
) -> Template:
    if schema is None:
        return template
    like: Any = template.like
    found = surveyed_settings(survey, schema)
    step = {"weight_step": schema.weight_step} if schema.weight_step else {}
    return Template(
        with_learnt(like, **{name: found[name] for name in ("columns", *wanted)}, **step)
    )


def _chunk(table: Any) -> Chunk:
    return Chunk("", table, np.arange(len(table)) + 1)
