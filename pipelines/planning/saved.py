"""What a job takes from saved sketches: their specs with --like or --sketch-table, and their
points too with --start-from."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from pointsketch.pipelines.config.model import flag
from pointsketch.pipelines.config.units import LEARNT
from pointsketch.pipelines.planning import snapshots
from pointsketch.pipelines.planning.job import Job
from pointsketch.pipelines.planning.snapshots import Snapshot, Start
from pointsketch.pipelines.problems import Problem
from pointsketch.pipelines.runtime import monitor
from pointsketch.pipelines.storage import files
from pointsketch.pipelines.storage.table import specs
from pointsketch.sketches import Grid, InputError, KMeansSketch, Notice, Sketch
from pointsketch.sketches.toolkit import (
    Setting,
    space_of,
    without_guide,
)
from pointsketch.transforms.rows import Schema, fold


@dataclass(frozen=True, eq=False)
class SavedSpecs:
    """An empty sketch for each name under which sketches were saved, and those snapshots."""

    specs: Mapping[str, Sketch[Any]] = field(default_factory=dict)
    snapshots: Sequence[Snapshot] = ()
    grid: Grid | None = None
    """For the problems that none of the specs serves."""

    @classmethod
    def of(cls, job: Job) -> Self:
        if job.like:
            like = files.load_sketch(job.like)
            return cls({"": like.empty()}, grid=getattr(like, "grid", None))
        if job.sketch_table:
            return cls.having(_stored_specs(job, job.sketch_table))
        if not job.start_from:
            return cls()
        if clash := job.given("bounds", "resolution", "scale", "metric", "guide", "memory", "seed"):
            monitor.tell(
                f"--start-from fixes the sketch's spec, so {', '.join(clash)} do not apply"
            )
        found = snapshots.at(job.start_from, keyed=bool(job.key_column))
        paths = {snapshot.problem: snapshot.path for snapshot in found}
        likes = {name: without_guide(files.load_sketch(path)) for name, path in paths.items()}
        _tell_of_epsilon(job, likes, "--start-from")
        return cls.having(likes, found)

    @classmethod
    def having(cls, specs: Mapping[str, Sketch[Any]], found: Sequence[Snapshot] = ()) -> Self:
        grids = (grid for like in specs.values() if isinstance(grid := space_of(like), Grid))
        return cls(specs, found, next(grids, None))

    def fill_in(self, schema: Schema) -> Schema:
        """The schema with the saved coordinates, which must be the job's if it names any."""
        schema = self._with_kept(schema)
        for like in self.specs.values():
            if columns := [name for name in like.columns or () if name not in schema.own_numbers]:
                saved = schema.with_coordinates(columns)
                stated = set(map(fold, schema.columns))
                if stated and stated != set(map(fold, saved.columns)):
                    raise InputError(
                        f"the saved sketch has the columns {', '.join(saved.columns)}; "
                        "drop --columns"
                    )
                return saved
        return schema

    def for_problems(self, problems: Sequence[Problem]) -> list[Sketch[Any] | None]:
        """The spec that each problem takes, or None where it makes its own on the saved grid."""
        seen = Counter[str]()
        chosen = []
        for problem in problems:
            seen[problem.name] += 1
            own_names = f"{problem.name}-{seen[problem.name]}", problem.name
            chosen.append(self._for_problem(problem, own_names))
        unserved = [p for p, like in zip(problems, chosen, strict=True) if like is None]
        grows = any(isinstance(like, KMeansSketch) for like in self.specs.values())
        of_no_use = self.grid is None and not grows and len(unserved) == len(problems)
        if unserved and self.specs and (self.snapshots or of_no_use):
            kind = next(iter(self.specs.values())).kind
            raise InputError(f"a {kind} sketch does not fit this {unserved[0].name} job")
        return chosen

    def start(self, name: str, like: Sketch[Any]) -> Start | None:
        """Where a branch starts: in snapshots of its spec, whichever problem saved them."""
        if not self.snapshots:
            return None
        names = [saved for saved, spec in self.specs.items() if spec == like]
        if name in names and "groups" in like.extras:  # the spec does not name the group column
            names = [name]
        return Start.latest(like, [s for s in self.snapshots if s.problem in names])

    def _with_kept(self, schema: Schema) -> Schema:
        likes = [like for like in self.specs.values() if hasattr(like, "kmeans")]
        if not likes:
            return schema
        like = max(likes, key=lambda each: "kept" in each.extras)
        stated, saved = (schema.shown, schema.measures), (like.kept_columns, like.measure_columns)
        for verb, own, theirs in zip(("keep", "measure"), stated, saved, strict=True):
            if own and set(map(fold, own)) != set(map(fold, theirs)):
                raise InputError(
                    f"the saved sketch {verb}s {', '.join(theirs) or 'no columns'}; "
                    f"drop --{verb}-columns"
                )
        return replace(schema, shown=like.kept_columns, measures=like.measure_columns)

    def _for_problem(self, problem: Problem, own_names: Sequence[str]) -> Sketch[Any] | None:
        names = [name for name in own_names if name in self.specs] + list(self.specs)
        usable = [self.specs[name] for name in names if problem.takes_rows_into(self.specs[name])]
        fitting = [like for like in usable if problem.mismatch(like) is None]
        if usable and not fitting:
            raise InputError(problem.mismatch(usable[0]))
        return fitting[0] if fitting else None


def _stored_specs(job: Job, folder: str) -> dict[str, Sketch[Any]]:
    """The table's specs for the job's problems. No setting may contradict them."""
    found = specs.by_problem(folder).items()
    stored = {name: like for name, like in found if job.stores_as(name)}
    for like in stored.values():
        theirs: dict[str, Any] = {"seed": like.describe()["spec"]["seed"]}
        if isinstance(like, KMeansSketch):
            space = space_of(like)
            theirs |= {"metric": space.metric, "resolution": space.step, "scale": space.scale}
        elif grid := space_of(like):
            theirs |= {"metric": grid.metric, "resolution": grid.resolution, "scale": grid.scale}
            theirs["bounds"] = np.transpose([grid.lower, grid.upper]).tolist()
        if space_of(like):
            theirs |= {name: getattr(space_of(like), name) for name in ("missing", "weight_step")}
        for name, value in theirs.items():
            if (
                job.given(name)
                and getattr(job, name) != LEARNT
                and not _agree(getattr(job, name), value)
            ):
                raise InputError(
                    f"{folder} holds sketches of another spec, with the {name} {value!s:.200}; "
                    f"drop {flag(name)}, or begin a new table"
                )
    if stored and (unused := job.given("memory", "guide")):
        monitor.tell(f"{folder} has its spec already, so {' and '.join(unused)} will not change it")
    _tell_of_epsilon(job, stored, folder)
    return stored


def _tell_of_epsilon(job: Job, likes: Mapping[str, Sketch[Any]], source: str) -> None:
    theirs = {like.describe()["spec"].get("epsilon") for like in likes.values()}
    asked = {problem.sizing.epsilon for problem in job.problems} - {None}
    if likes and asked - theirs:
        monitor.warn(unused_epsilon(source))


def _agree(stated: Any, stored: Any) -> bool:
    """One stated value stands for every column."""
    return bool(np.array_equal(np.resize(stated, np.shape(stored)), stored))


def unused_epsilon(source: str) -> Notice:
    return Notice(
        "unused-epsilon",
        f"{source} has its spec already, so epsilon will not change it",
        "leave out ",
        Setting("epsilon"),
        ", or sketch the rows anew",
        is_advice=True,
    )
