"""A plain file of centers, as the answer that `assign` labels rows by."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pointsketch.pipelines.connectors.files import InputFiles
from pointsketch.pipelines.planning import point_files, preflight
from pointsketch.pipelines.planning.job import Job
from pointsketch.pipelines.problems import PROBLEMS, QuotaOptions
from pointsketch.pipelines.results.answer import Answer
from pointsketch.pipelines.runtime import monitor
from pointsketch.sketches import Clustering, Covering, InputError, PriceRule, Result
from pointsketch.sketches.toolkit import MAX_K, MOST_CENTERS, whole
from pointsketch.transforms.rows import Schema, find, listing

_PROBLEMS = "kmeans", "kmedian", "kcenter"


def holds_centers(job: Job, path: str) -> bool:
    """Whether it is a table with some columns, and not those of a result."""
    try:
        names = point_files.column_names(job, path)
    except InputError:
        return False
    return bool(names) and not {"problem", "status", "centers"}.intersection(names)


def answer_for(
    job: Job, inputs: InputFiles, path: str, problem: str, quotas: QuotaOptions
) -> Answer:
    """With the job's columns, or else those of its numbers that the centers have too."""
    if problem not in _PROBLEMS:
        raise InputError(f"a file of centers takes one of {', '.join(_PROBLEMS)} as --problem")
    columns = preflight.top_of(job, inputs, preflight.declared_schema(job)).schema.coordinates
    if not job.columns:
        columns = _shared(columns, point_files.column_names(job, path), path)
    centers = point_files.read_points(job, path, columns)
    whole(f"the number of centers in {path}", len(centers), 1, MAX_K)
    if job.scale and len(job.scale) not in (1, len(columns)):
        raise InputError(f"--scale needs one value for all columns, or {len(columns)}")
    monitor.tell(f"{path} has {len(centers):,} centers, in the columns {listing(columns, 12)}")
    scale = tuple(np.resize(job.scale or 1.0, len(columns)).tolist())
    options = {"k": len(centers), **quotas.model_dump(mode="json", exclude_defaults=True)}
    PROBLEMS[problem].model_validate(options).check(job)
    return Answer(
        problem=problem,
        result=_result(problem, centers, quotas, {"scale": scale, "metric": job.metric}),
        options=options,
        columns=columns,
        scale=scale,
        metric=job.metric,
    )


def _shared(columns: tuple[str, ...], present: list[str], path: str) -> tuple[str, ...]:
    def is_present(coordinate: str) -> bool:
        return all(find(name, present) for name in Schema().with_coordinates([coordinate]).columns)

    if not (shared := tuple(filter(is_present, columns))):
        raise InputError(
            f"{path} is not a pointsketch result, and as a file of centers it has none of the "
            f"input's columns, which are {listing(columns, 12)}"
        )
    return shared


def _result(problem: str, centers: Any, options: QuotaOptions, space: Mapping[str, Any]) -> Result:
    if not (quotas := options.quotas):
        return (Covering if problem == "kcenter" else Clustering)(count=0, centers=centers)
    if problem == "kcenter":
        raise InputError("to keep sizes or a slack for kcenter, run it with --fixed-centers first")
    if quotas.slack is not None and not (options.group_column and options.groups):
        raise InputError("with a file of centers, --slack needs --group-column and --groups")
    whole("the number of centers", len(centers), 1, MOST_CENTERS)
    prices, power = np.zeros((len(centers), len(options.groups or " "))), 1 + (problem == "kmeans")
    rule = PriceRule(
        centers, prices, power, groups=options.groups, **space, **quotas.as_arguments()
    )
    return Clustering(count=0, centers=centers, rule=rule)
