"""Choosing the reader for a file, and naming the file in whatever goes wrong with it."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import PurePosixPath

import pyarrow as pa

from pointsketch.pipelines.config.settings import ReadingSettings
from pointsketch.pipelines.formats import avro
from pointsketch.pipelines.formats.base import Source
from pointsketch.pipelines.formats.columnar import ARROW_MAGIC, ArrowIpc, Orc, Parquet
from pointsketch.pipelines.formats.delimited import Delimited
from pointsketch.pipelines.formats.json_lines import JsonLines
from pointsketch.pipelines.formats.npy import Npy
from pointsketch.pipelines.formats.text import ERRORS, SUFFIXES, TextFile
from pointsketch.pipelines.storage import files
from pointsketch.sketches import InputError
from pointsketch.sketches.toolkit import SKETCH_SIGNATURE

_SUFFIXES = {
    ".csv": "csv",
    ".tsv": "csv",
    ".jsonl": "jsonl",
    ".ndjson": "jsonl",
    ".json": "jsonl",
    ".avro": "avro",
    ".parquet": "parquet",
    ".orc": "orc",
    ".arrow": "arrow",
    ".feather": "arrow",
    ".npy": "npy",
    ".sketch": "sketch",
}
_SIGNATURES = {
    b"PAR1": "parquet",
    avro.MAGIC: "avro",
    ARROW_MAGIC + b"\0\0": "arrow",
    b"\xff\xff\xff\xff": "arrow",
    b"\x93NUMPY": "npy",
    SKETCH_SIGNATURE: "sketch",
}
_UNREAD = {
    rb"PK\x03\x04.{26}[^/]*?\.npy": "an .npz archive; save one array with numpy.save",
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": "a spreadsheet or a zip archive; save it as CSV, or unzip it",
    rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar[\0 ]": "an archive; unpack it, and give the folder",
    rb"\x04\x22\x4d\x18": "compressed with LZ4; unpack it with `lz4 -d`",
    rb"\xff\x06\0\0sNaPpY": "compressed with Snappy; unpack it",
    rb"\x89HDF\r\n|CDF[\x01\x02\x05]": "HDF5 or NetCDF; save the table as Parquet or .npy",
    rb"MATLAB \d\.\d MAT": "a MATLAB file; save the matrix as CSV",
    rb"SQLite format 3\0|.{8}DUCK[^ -~]": "a database; export the table as CSV or Parquet",
    rb"\x80[\x02-\x05]": "a pickle, which is never loaded; save the table as Parquet or .npy",
    rb"FEA1\0": "Feather of version 1; save it as version 2",
    rb"PARE[^ -~]": "encrypted Parquet; save it without encryption",
    rb"%PDF-|\x89PNG|\xff\xd8\xff": "a document or a picture; give a table, such as CSV",
    rb"(?i)\s*<(\?xml|!doctype|html)": "XML or HTML; save the table as CSV",
}
"""What a file is that starts in one of these ways, and what to do about it."""

_START_BYTES = 512


@contextmanager
def naming(path: str) -> Iterator[None]:
    """Turn any failure to read `path` into an `InputError` that names it."""
    try:
        yield
    except InputError as error:
        raise InputError(
            str(error) if str(error).startswith(path) else f"{path}: {error}"
        ) from None
    except (OSError, EOFError, csv.Error, pa.ArrowException, *ERRORS) as error:
        raise InputError(f"{path} cannot be read: {error}") from None


def format_of(path: str) -> str:
    """By the file's first bytes; failing that by its name; failing that by its first character."""
    text = TextFile.open(path, None)
    start = text.start(_START_BYTES)
    marked = next((kind for mark, kind in _SIGNATURES.items() if start.startswith(mark)), None)
    if marked and text.compression:
        raise InputError(f"it is {marked} inside {text.compression}; decompress it first")
    if start.startswith(b"ORC") and _ends_as_orc(path):
        return "orc"
    for mark, what in () if marked else _UNREAD.items():
        if re.match(mark, start, re.DOTALL):
            raise InputError(f"it is {what}")
    name = PurePosixPath(path.lower())
    suffix = name.with_suffix("").suffix if name.suffix in SUFFIXES else name.suffix
    if found := marked or _SUFFIXES.get(suffix):
        return found
    return "jsonl" if text.head(4096).lstrip().startswith(("{", "[")) else "csv"


def open_source(path: str, reading: ReadingSettings, expected: Sequence[str]) -> Source:
    """The reader for a file that should have the `expected` columns."""
    envelopes = reading.envelopes
    match format_of(path) if envelopes or not reading.format else reading.format:
        case "avro":
            return avro.Avro(path, envelopes)
        case "parquet":
            return Parquet(path, envelopes)
        case "orc":
            return Orc(path, envelopes)
        case "arrow":
            return ArrowIpc(path, envelopes)
        case kind if kind == "jsonl" or envelopes:
            return JsonLines.open(path, reading)
        case "csv" | "tsv":
            return Delimited.open(path, reading, expected)
        case "npy":
            return Npy.open(path)
    raise InputError("a saved sketch cannot be read along with rows; see --start-from and merge")


def _ends_as_orc(path: str) -> bool:
    """Its first three letters could begin a header, so those at its end are looked at too."""
    with files.open_binary(path) as file:
        file.seek(max(file.seek(0, io.SEEK_END) - 5, 0))
        return file.read(4) == b"\x03ORC"
