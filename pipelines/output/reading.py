"""Reading back a file of results, which may have been edited or come from anywhere."""

import json
from typing import Annotated, Any, Literal

import pyarrow.parquet as pq
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError, model_validator

from pointsketch.pipelines import files
from pointsketch.pipelines.output.writers import Record
from pointsketch.pipelines.rows import times
from pointsketch.pipelines.sources import avro
from pointsketch.pipelines.sources.formats import format_of, naming
from pointsketch.pipelines.sources.text import decode_document
from pointsketch.sketches import InputError

_NESTED = "options", "preview", "rule", "oracle", "rows"


def _time(text: str) -> str:
    if times.from_iso(text) is None or not text.endswith("Z"):
        raise ValueError("expected an ISO 8601 time in UTC")
    return text


_Time = Annotated[str, AfterValidator(_time)]
_Pair = tuple[float, float]


class _Lenient(BaseModel):
    model_config = ConfigDict(extra="allow", allow_inf_nan=False, defer_build=True)


class _Preview(_Lenient):
    axes: tuple[str, str]
    points: list[_Pair] = Field(min_length=1)
    weights: list[Annotated[float, Field(ge=0)]]
    centers: list[_Pair]


class _Result(_Lenient):
    problem: Literal[
        "kmeans", "kmedian", "kcenter", "diameter", "maxcut", "facility", "f2", "regress"
    ]
    key: str | None = None
    window_start: _Time | None = None
    window_end: _Time | None = None
    count: int
    estimate: float | None = None
    lower: float | None = None
    upper: float | None = None
    exact: bool = False
    status: str = "ok"
    centers: list[list[float]] | None = None
    sizes: list[float] | None = None
    coefficients: list[float] | None = None
    columns: list[str] | None = None
    scale: list[float] | None = None
    options: dict[str, Any] = {}
    preview: _Preview | None = None
    rows: dict[str, int] | None = None

    @model_validator(mode="after")
    def _one_dimension(self) -> "_Result":
        if self.centers:
            self.scale = self.scale or [1.0] * len(self.centers[0])
            if {len(center) for center in self.centers} != {len(self.scale)}:
                raise ValueError("the centers and the scale differ in length")
        if bool(self.window_start) != bool(self.window_end):
            raise ValueError("a window needs a start and an end")
        return self


def read_results(path: str) -> list[Record]:
    """The checked records in a file that --output or --json wrote."""
    with naming(path):
        return [_checked(number, raw) for number, raw in enumerate(_raw_records(path), 1) if raw]


def _raw_records(path: str) -> list[Any]:
    with files.open_binary(path) as file:
        match format_of(path):
            case "avro":
                return list(avro.records_in(file))
            case "parquet":
                return list(pq.read_table(file).to_pylist())
        return [line.strip() for line in decode_document(file.read()).split("\n")]


def _checked(number: int, raw: Any) -> Record:
    try:
        record = dict(json.loads(raw) if isinstance(raw, str) else raw)
        record |= {
            name: json.loads(record[name]) for name in _NESTED if isinstance(record.get(name), str)
        }
        return _Result.model_validate(record).model_dump()
    except ValidationError as error:
        fault = error.errors()[0]
        reason = f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}"
    except (ValueError, TypeError, RecursionError):
        reason = "it is not a JSON object"
    raise InputError(
        f"row {number} is not a pointsketch result ({reason}); make one with --output or --json"
    )
