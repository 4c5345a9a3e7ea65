"""Filling in what a job leaves to its rows: scales, means, categories and the step of weights."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from pointsketch.pipelines.config.units import LEARNT
from pointsketch.pipelines.planning.job import Job
from pointsketch.pipelines.planning.saved import SavedSpecs
from pointsketch.sketches import InputError
from pointsketch.sketches.toolkit import Survey, space_of
from pointsketch.transforms.rows import Schema, listing, survey_schema, surveyed_settings

SurveyPass = Callable[[Schema], Survey]


def completed(
    job: Job, schema: Schema, saved: SavedSpecs, survey: SurveyPass | None
) -> tuple[Job, Schema]:
    """The job and its schema with all that is learnt. A saved spec has learnt it already."""
    if saved.specs:  # text in a column of theirs is a bad number, not a new category
        known = {name: values for name, values in schema.categories.items() if values}
        schema = replace(schema, categories=known)
    if space := next(filter(None, map(space_of, saved.specs.values())), None):
        found = _of_saved(job, space)
    else:
        found = _surveyed(job, schema, survey) | {"weight_step": schema.weight_step}
    if columns := found.pop("columns", None):
        schema = schema.with_coordinates(columns)
    job = job.model_copy(update={n: v for n, v in found.items() if v != getattr(job, n)})
    if job.missing and len(job.missing) not in (1, len(schema.coordinates)):
        names = schema.coordinates
        raise InputError(
            f"--missing needs one value for all columns, or {len(names)}: {listing(names, 12)}"
        )
    return job, replace(schema, missing=job.missing, weight_step=job.weight_step)


def _of_saved(job: Job, space: Any) -> dict[str, Any]:
    if job.missing is not None and space.missing is None:
        raise InputError("the saved sketches take no blanks; drop --missing, or sketch anew")
    found = {"missing": space.missing, "weight_step": space.weight_step}
    return found | ({"scale": space.scale} if job.scale == LEARNT else {})


def _surveyed(job: Job, schema: Schema, survey: SurveyPass | None) -> dict[str, Any]:
    wanted = [name for name in ("scale", "missing") if getattr(job, name) == LEARNT]
    if not wanted and all(schema.categories.values()):
        return {}
    if survey is None:
        raise InputError(
            f"a stream cannot be read twice to learn --{wanted[0]}; `pointsketch init` writes its "
            "values from a sample, or --like takes them from a sketch"
        )
    found = surveyed_settings(survey(survey_schema(schema)), schema)
    return {name: found[name] for name in ("columns", *wanted)}
