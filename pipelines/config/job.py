"""A job: inputs, settings and problems, checked as a whole. Flags and TOML both end up here."""

import difflib
import math
import os
import tomllib
from collections.abc import Mapping
from typing import Any, Self, TypeVar

from pydantic import Field, ValidationError, model_validator

from pointsketch.pipelines import files
from pointsketch.pipelines.config.model import Location, Model, flag
from pointsketch.pipelines.config.settings import (
    Reading,
    Roles,
    Running,
    Sketching,
    Streaming,
    Windows,
    Writing,
)
from pointsketch.pipelines.problems import PROBLEMS, Problem
from pointsketch.pipelines.sources.text import decode_document
from pointsketch.sketches import InputError

PUBSUB = "pubsub://"
MAX_WINDOWS_PER_ROW = 10_000

_NEEDS = {"every": "window", "cumulative": "window", "start_from": "cumulative"}
_EXCLUDES = {
    "session_gap": ("window",),
    "cumulative": ("every",),
    "time_attribute": ("time_column",),
    "like": ("bounds", "resolution", "scale", "memory", "seed"),
}

M = TypeVar("M", bound=Model)


class Job(Reading, Roles, Windows, Sketching, Writing, Streaming, Running):
    inputs: tuple[Location, ...] = Field(min_length=1)
    problems: tuple[Problem, ...] = ()
    beam: dict[str, Any] = Field(default_factory=dict)
    """Beam's own options, by name."""

    @property
    def streaming(self) -> bool:
        return self.inputs[0].startswith(PUBSUB)

    @property
    def windowed(self) -> bool:
        return bool(self.window or self.session_gap)

    def given(self, *names: str) -> list[str]:
        """The flags, among these settings, that were set."""
        chosen = (name for name in names if name in self.model_fields_set)
        return [flag(name) for name in chosen if getattr(self, name) is not False]

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        for name, needed in _NEEDS.items():
            if self.given(name) and not self.given(needed):
                raise ValueError(f"{flag(name)} needs {flag(needed)}")
        for name, others in _EXCLUDES.items():
            if self.given(name) and (clash := self.given(*others)):
                raise ValueError(f"{flag(name)} cannot go with {clash[0]}")
        if self.window and self.every:
            if self.every > self.window:
                raise ValueError(
                    "--every is longer than --window, so some rows would be in no window"
                )
            if self.window // math.gcd(self.window, self.every) > MAX_WINDOWS_PER_ROW:
                raise ValueError(
                    f"--window is more than {MAX_WINDOWS_PER_ROW:,} steps of --every; "
                    "slide less often"
                )
        if self.format == "debezium" and self.op_column:
            raise ValueError("--format debezium takes the op from each envelope; drop --op-column")
        if self.position_column and not any(problem.positioned for problem in self.problems):
            raise ValueError("--position-column needs --improving")
        for problem in self.problems:
            problem.check(self)
        self._check_stream() if self.streaming else self._check_files()
        return self

    def _check_files(self) -> None:
        if any(path.startswith(PUBSUB) for path in self.inputs):
            raise ValueError("a job reads files or Pub/Sub, not both")
        if extra := self.given(*Streaming.model_fields):
            raise ValueError(f"{extra[0]} applies to Pub/Sub input only")
        if self.windowed and not self.time_column and self.format != "debezium":
            raise ValueError("windows over files need --time-column")
        if (self.dead_letter or "").startswith(PUBSUB):
            raise ValueError("the dead letters of files go to a file")

    def _check_stream(self) -> None:
        if not all(path.startswith(PUBSUB) for path in self.inputs):
            raise ValueError("a job reads files or Pub/Sub, not both")
        if not self.windowed:
            raise ValueError("a stream never ends, so it needs --window or --session-gap")
        if self.format not in (None, "jsonl", "avro", "debezium"):
            raise ValueError("messages are JSON, JSON Lines, Avro or Debezium envelopes")
        if extra := self.given("fanout", "encoding", "delimiter", "header"):
            raise ValueError(f"{extra[0]} applies to files only")


def build(settings: Mapping[str, Any], problems: list[Any], file: str | None = None) -> Job:
    """A checked job, from flags or from the contents of `file`."""
    models = []
    for problem in problems:
        name = problem.get("name") if isinstance(problem, dict) else None
        if not isinstance(name, str) or name not in PROBLEMS:
            raise InputError(f"{file}: each [[problem]] needs a name among {', '.join(PROBLEMS)}")
        options = {key: value for key, value in problem.items() if key != "name"}
        models.append(validate(PROBLEMS[name], options, file))
    return validate(Job, {**settings, "problems": models}, file)


def load(path: str, overrides: Mapping[str, Any]) -> Job:
    """The job in a TOML file. `overrides` are flags, whose paths are already absolute."""
    try:
        settings = tomllib.loads(decode_document(files.read(path)))
    except (tomllib.TOMLDecodeError, UnicodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
    problems = settings.pop("problem", None)
    if "problems" in settings or not problems or not isinstance(problems, list | dict):
        raise InputError(f"{path}: a job needs a [[problem]] table for each problem")
    if isinstance(settings.get("inputs"), str):
        settings["inputs"] = [settings["inputs"]]
    beam = settings.get("beam", {})
    settings |= overrides
    if isinstance(beam, dict):
        settings["beam"] = beam | overrides.get("beam", {})
    return build(settings, problems if isinstance(problems, list) else [problems], path)


def validate(model: type[M], values: Mapping[str, Any], file: str | None = None) -> M:
    folder = os.path.dirname(file) if file and files.is_local(file) else "."
    try:
        return model.model_validate(values, context={"folder": folder})
    except ValidationError as error:
        faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        raise InputError((f"{file}: " if file else "") + _explain(faults[0], model, file)) from None


def _explain(fault: Any, model: type[Model], file: str | None) -> str:
    message = str(fault["msg"]).removeprefix("Value error, ")
    if not fault["loc"]:
        return message
    key = str(fault["loc"][0])
    if fault["type"] == "extra_forbidden":
        close = difflib.get_close_matches(key, model.model_fields, 1)
        if model is not Job and key in Job.model_fields:
            return f"{key!r} belongs above the first [[problem]]"
        return f"unknown key {key!r}" + (f"; did you mean {close[0]!r}?" if close else "")
    name = key if file else flag(key)
    if fault["type"] == "missing":
        return f"{name} is required"
    given = "" if fault["type"] == "value_error" else f", not {fault['input']!r}"
    return f"{name}: {message[0].lower()}{message[1:]}{given}"
