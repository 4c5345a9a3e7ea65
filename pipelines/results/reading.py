"""Reading back results, which may have been edited or come from anywhere."""

import csv
import dataclasses
import io
import json
from collections.abc import Callable, Mapping
from datetime import datetime
from functools import cache
from typing import Annotated, Any, Self, TypeVar, get_args, get_origin, get_type_hints

import numpy as np
import pyarrow.parquet as pq
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    TypeAdapter,
    ValidationError,
    model_validator,
)

from pointsketch.pipelines.config.settings import Metric, ReadingSettings
from pointsketch.pipelines.formats import avro, writers
from pointsketch.pipelines.formats.detection import format_of, naming
from pointsketch.pipelines.formats.text import decode_document
from pointsketch.pipelines.problems import PROBLEMS
from pointsketch.pipelines.results.answer import Answer, RowCounts, problem_of
from pointsketch.pipelines.results.preview import Preview
from pointsketch.pipelines.storage import files
from pointsketch.sketches import Change, InputError, Notice, Result
from pointsketch.sketches.toolkit import Floats, Ints
from pointsketch.transforms.rows import times

R = TypeVar("R", bound=Result)

_TEXT_FIELDS = "problem", "key", "window_start", "window_end", "status", "pane"
_FINITE = ConfigDict(allow_inf_nan=False, defer_build=True)


def _time(text: Any) -> datetime:
    micros = times.from_iso(text) if isinstance(text, str) and text.endswith("Z") else None
    if micros is None:
        raise ValueError("expected an ISO 8601 time in UTC")
    return times.to_datetime(micros)


def _object(value: Any) -> Any:
    """Avro and Parquet hold objects as JSON text."""
    return json.loads(value) if isinstance(value, str) else value


_Time = Annotated[datetime, BeforeValidator(_time)]
_AS_JSON = BeforeValidator(_object)


class RecordedChange(BaseModel):
    """A `Change` as a result or `diff --json` records it."""

    model_config = _FINITE

    kind: str
    center: list[float]
    size_before: tuple[float, float, float]
    size_after: tuple[float, float, float]
    examples: list[list[float]] = []
    center_before: list[float] | None = None
    distance: tuple[float, float, float] | None = None
    rows: list[dict[str, str | None]] | None = None

    def parsed(self) -> Change:
        points = {"center", "examples", "center_before"}
        arrays: dict[str, Any] = {
            name: np.array(v) for name, v in self if name in points and v is not None
        }
        return Change(**{**dict(self), **arrays})


class _Record(BaseModel):
    """The fields of an `Answer`, and the shapes of those that all results share."""

    model_config = _FINITE

    problem: str
    key: str | None = None
    window_start: _Time | None = None
    window_end: _Time | None = None
    options: Annotated[dict[str, Any], _AS_JSON] = {}
    cumulative: bool | None = None
    roles: Annotated[dict[str, Any], _AS_JSON] = {}
    assigned: bool = False
    columns: tuple[str, ...] | None = None
    scale: tuple[float, ...] | None = None
    missing: tuple[float, ...] | None = None
    weight_step: Annotated[float, Field(gt=0)] | None = None
    metric: Metric | None = None
    cluster_ids: tuple[Annotated[int, Field(ge=0, lt=2**53)], ...] | None = None
    spreads: tuple[float, ...] | None = None
    changes: Annotated[list[RecordedChange] | None, _AS_JSON] = None
    count_before: int | None = None
    sketch_bytes: int | None = None
    preview: Annotated[Preview | None, _AS_JSON] = None
    rows: Annotated[RowCounts | None, _AS_JSON] = None
    pane: str | None = None
    pane_index: int | None = None
    final: bool | None = None
    centers: list[list[float]] | None = None
    sizes: list[float] | None = None
    radii: list[Annotated[float, Field(gt=0)]] | None = None
    coefficients: list[float] | None = None
    examples: Annotated[list[Any] | None, _AS_JSON] = None
    means: Annotated[dict[str, list[Any]] | None, _AS_JSON] = None
    mean_intervals: Annotated[dict[str, list[Any]] | None, _AS_JSON] = None

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.problem not in PROBLEMS:
            raise ValueError(f"unknown problem {self.problem!r:.80}")
        if self.centers:
            self.scale = self.scale or (1.0,) * len(self.centers[0])
            if {len(center) for center in self.centers} != {len(self.scale)}:
                raise ValueError("the centers and the scale differ in length")
        described = *(self.means or {}).values(), *(self.mean_intervals or {}).values()
        if any(
            len(own) != len(self.centers or ()) for own in filter(None, (self.examples, *described))
        ):
            raise ValueError("the centers and their examples or means differ in length")
        for per_center in self.cluster_ids, self.spreads, self.radii:
            if per_center and len(per_center) != len(self.centers or ()):
                raise ValueError("the centers and their ids, radii or spreads differ in length")
        ReadingSettings(timezone=self.roles.get("timezone") or "UTC")  # which checks its name
        if bool(self.window_start) != bool(self.window_end):
            raise ValueError("a window needs a start and an end")
        return self


def read_answers(path: str) -> list[Answer]:
    """The answers in a file that a job wrote, checked.

    Args:
        path: A file of results, in any of the formats of a job's `output`.

    Returns:
        An `Answer` for each row, as `run` gives them.

    Raises:
        InputError: The file cannot be read, or a row is no result.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "results.jsonl")
        ...     _ = path.write_text('{"problem": "f2", "count": 3, "estimate": 5}')
        ...     read_answers(str(path))[0].result.estimate
        5.0
    """
    with naming(path):
        return [
            checked_answer(number, raw) for number, raw in enumerate(raw_records(path), 1) if raw
        ]


def parse_answer(record: Mapping[str, Any]) -> Answer:
    """The inverse of `Answer.as_dict`. Raises `ValueError` or `TypeError`."""
    stated = {name: value for name, value in record.items() if value is not None}
    checked = _Record.model_validate(stated)
    own = {field.name for field in dataclasses.fields(Answer)}
    fields = {name: value for name, value in checked if name in own}
    if checked.changes is not None:
        fields["changes"] = tuple(change.parsed() for change in checked.changes)
    answer = Answer(**fields, result=parse_result(PROBLEMS[checked.problem].result_type, stated))
    problem_of(answer)  # which checks the options
    return answer


def parse_result(kind: type[R], record: Mapping[str, Any]) -> R:
    """The inverse of `Result.as_dict`, by the types of the class's fields."""
    present = {name: hint for name, hint in _hints(kind).items() if record.get(name) is not None}
    fields = {name: _parse_field(hint, record[name]) for name, hint in present.items()}
    for name, codes in ("warnings", "warning_codes"), ("advice", "advice_codes"):
        if record.get(codes):
            pairs = zip(_parse_field(list[str], record[codes]), fields.get(name, ()), strict=True)
            fields[name] = [Notice(*pair, is_advice=name == "advice") for pair in pairs]
    return kind(**fields)


_hints: Callable[[type], dict[str, Any]] = cache(get_type_hints)


def _parse_field(hint: Any, value: Any) -> Any:
    for choice in (hint, *get_args(hint)):
        if choice in (Floats, Ints):
            array = np.array(value, np.float64 if choice == Floats else np.int64)
            if not array.ndim or not np.isfinite(array).all():
                raise ValueError("expected an array of finite numbers")
            return array
        if isinstance(choice, type) and dataclasses.is_dataclass(choice):
            return choice(**_object(value))
    is_nested = any(get_origin(choice) in (list, dict) for choice in (hint, *get_args(hint)))
    return _adapter(hint).validate_python(_object(value) if is_nested else value)


@cache
def _adapter(hint: Any) -> TypeAdapter[Any]:
    return TypeAdapter(hint, config=_FINITE)


def checked_answer(number: int, raw: Any) -> Answer:
    """The answer in a file's row, which is JSON text or a mapping. Raises `InputError`."""
    try:
        return parse_answer(dict(json.loads(raw) if isinstance(raw, str) else raw))
    except ValidationError as error:
        fault = error.errors()[0]
        reason = f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}"
    except (json.JSONDecodeError, RecursionError):
        reason = "it is not a JSON object"
    except (ValueError, TypeError, OverflowError) as error:
        reason = str(error)
    raise InputError(
        f"row {number} is not a pointsketch result ({reason}); make one with --output or --json"
    )


def raw_records(path: str) -> list[Any]:
    """A file's rows, unchecked, as JSON text or as mappings."""
    with files.open_binary(path) as file:
        match format_of(path):
            case "avro":
                return list(avro.records_in(file))
            case "parquet":
                return list(pq.read_table(file).to_pylist())
        text = decode_document(writers.decompressed(path, file))
    if text.startswith(("problem,", "problem\t")):
        return _delimited_records(text, text[len("problem")])
    return [line.strip() for line in text.split("\n")]


def _delimited_records(text: str, delimiter: str) -> list[dict[str, Any]]:
    csv.field_size_limit(max(csv.field_size_limit(), len(text)))  # one cell holds all the centers
    rows = csv.DictReader(io.StringIO(text, newline=""), delimiter=delimiter)
    return [{name: _cell(name, cell) for name, cell in row.items() if cell} for row in rows]


def _cell(name: str, text: str) -> Any:
    if name in _TEXT_FIELDS:
        escaped = text.startswith("'") and text[1:].startswith(writers.FORMULA_STARTS)
        return text[1:] if escaped else text
    try:
        return json.loads(text)
    except (ValueError, TypeError):
        return text
