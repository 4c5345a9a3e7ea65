"""A job: settings and problems, checked as a whole. Flags and job files both end up here."""

import re
import tomllib
from collections.abc import Mapping
from typing import Any, Self

from pydantic import model_validator

from pointsketch.pipelines.config.live import Streaming
from pointsketch.pipelines.config.settings import ENVELOPES, Settings
from pointsketch.pipelines.config.sketch_tables import Selecting
from pointsketch.pipelines.config.validation import validate
from pointsketch.pipelines.connectors import addresses
from pointsketch.pipelines.formats.text import decode_document
from pointsketch.pipelines.problems import PROBLEMS, Problem
from pointsketch.pipelines.storage import files
from pointsketch.pipelines.storage.table import specs
from pointsketch.sketches import InputError
from pointsketch.transforms.toolkit import WARM_QUERIES


class Job(Settings):
    problems: tuple[Problem, ...] = ()
    job_file: str | None = None
    """Where it was read from, which no output may overwrite."""

    @property
    def streaming(self) -> bool:
        return addresses.is_service(self.inputs[0])

    @property
    def reads_table(self) -> bool:
        """Whether its input is a table of sketches, and not rows."""
        files.use_options(self.beam)
        return any(map(specs.is_table, self.inputs))

    def stores_as(self, name: str) -> bool:
        """Whether a table's sketches of that name are for one of its problems."""
        return re.sub(r"-\d+$", "", name) in {problem.name for problem in self.problems}

    def given_also(self, settings: Mapping[str, Any]) -> Self:
        """The job with its table's settings. Raises `InputError` if they do not go together."""
        job = self.model_copy(update=settings)
        try:
            job._check_problems()
            if not job.streaming:
                job._check_times()
        except ValueError as error:
            raise InputError(str(error)) from None
        return job

    @model_validator(mode="after")
    def _check_input(self) -> Self:
        if any(addresses.is_service(address) != self.streaming for address in self.inputs):
            raise ValueError("a job reads files or streams, not both")
        ordered = self.primary_key or any(problem.positioned for problem in self.problems)
        if self.position_column and not ordered:
            raise ValueError("--position-column needs --improving or --primary-key")
        if self.guide and self.problems and not any(p.sizing.guided_centers for p in self.problems):
            raise ValueError("--guide is for kmeans, kmedian, kcenter and diameter, not improving")
        self._check_problems()
        if self.streaming:
            self._check_stream()
        else:
            self._check_files()
        return self

    def _check_problems(self) -> None:
        for problem in self.problems:
            problem.check(self)
        if self.problems:
            self._check_cluster_settings()
        if len(self.problems) == 1:
            self.problems[0].check_alone(self)

    def _check_times(self) -> None:
        if self.windowed and not (self.time_column or self.envelopes or self.reads_table):
            raise ValueError("windows over files need --time-column")

    def _check_cluster_settings(self) -> None:
        given = self.given("keep_columns", "measure_columns", "warm_start", "compare")
        describing = [problem for problem in self.problems if problem.query in WARM_QUERIES]
        if given and not describing:
            raise ValueError(f"{given[0]} is for kmeans and kmedian")
        if given and any(problem.passes or problem.positioned for problem in describing):
            raise ValueError(f"{given[0]} cannot go with --refine or --improving")
        if self.warm_start and not (self.windowed or self.ids_from):
            raise ValueError("--warm-start needs windows, or the earlier results as --ids-from")
        if self.compare and not (self.windowed or self.sketch_table):  # which may know the window
            raise ValueError("--compare needs --window or --session-gap")
        if self.compare and self.compared_span < self.windowing.size:
            raise ValueError("--compare is shorter than --window, so no window would fit in it")
        if self.centers and not any(problem.has_centers for problem in self.problems):
            raise ValueError(f"{self.problems[0].name} has no centers to write; drop --centers")

    def _check_files(self) -> None:
        if extra := self.given(*Streaming.model_fields):
            raise ValueError(f"{extra[0]} applies to streams only")
        if not self.sketch_table:  # which may know the column
            self._check_times()
        if (extra := self.given(*Selecting.model_fields)) and not self.reads_table:
            raise ValueError(f"{extra[0]} needs a table of sketches as the input")
        if self.dead_letter and addresses.is_service(self.dead_letter):
            raise ValueError("the dead letters of files go to a file")

    def _check_stream(self) -> None:
        for problem in self.problems:
            problem.check_stream(self)
        if not self.windowed:
            raise ValueError("a stream never ends, so it needs --window or --session-gap")
        if self.format not in (None, "jsonl", "avro", *ENVELOPES):
            raise ValueError(
                "messages are JSON, JSON Lines, Avro, or Debezium or Maxwell envelopes"
            )
        if extra := self.given(
            "fanout", "encoding", "delimiter", "header", "delta_version", "delta_changes_from",
            "centers", "add_to_table", *Selecting.model_fields,
        ):  # fmt: skip
            raise ValueError(f"{extra[0]} applies to files only")


def build(settings: Mapping[str, Any], problems: list[Any]) -> Job:
    """A checked job, from flags. Each problem is a mapping with its `name` and its options."""
    return validate(Job, {**settings, "problems": [_problem(table) for table in problems]})


def load(path: str | None, overrides: Mapping[str, Any]) -> Job:
    """The job in a TOML file, if there is one, with some of its keys overridden."""
    stated = _read(path) if path else {}
    settings = stated | dict(overrides)
    tables = settings.pop("problem", None)
    if isinstance(tables, dict):
        tables = [tables]
    if "problems" in settings or not tables or not isinstance(tables, list):
        raise InputError(f"{path or 'run'}: a job needs a [[problem]] table for each problem")
    source = None if "problem" in overrides else path
    settings["problems"] = [_problem(table, source) for table in tables]
    settings["job_file"] = path
    if "inputs" in settings and not isinstance(settings["inputs"], list | tuple):
        settings["inputs"] = [settings["inputs"]]
    if isinstance(stated.get("beam"), dict):
        settings["beam"] = stated["beam"] | overrides.get("beam", {})
    return validate(Job, settings, path, overrides)


def _read(path: str) -> dict[str, Any]:
    try:
        return tomllib.loads(decode_document(files.read(path)))
    except (tomllib.TOMLDecodeError, UnicodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None


def _problem(table: Any, file: str | None = None) -> Problem:
    name = table.get("name") if isinstance(table, dict) else None
    if not isinstance(name, str) or name not in PROBLEMS:
        raise InputError(
            f"{file or 'run'}: each [[problem]] needs a name among {', '.join(PROBLEMS)}"
        )
    options = {key: value for key, value in table.items() if key != "name"}
    return validate(PROBLEMS[name], options, file)
