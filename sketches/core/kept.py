"""Values that ride behind a point's coordinates, outside all distances: text, and measures."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from pointsketch.sketches.base.arrays import Columns, Floats, Ints
from pointsketch.sketches.base.errors import BadRowsError, InputError
from pointsketch.sketches.base.jit import kernel
from pointsketch.sketches.base.limits import whole
from pointsketch.sketches.core.frames import column_names

TEXT_BYTES = 64
"""A kept value is cut to this many bytes of UTF-8."""

UNEQUAL = "expected the kept values of each point, and of no others"

_MOST_COLUMNS = 16
_TEXT = np.dtype(f"S{TEXT_BYTES}")
_TEXT_WORDS, _MEASURE_WORDS = TEXT_BYTES // 4, 2


@dataclass(frozen=True)
class Kept:
    """The names of a row's kept values. Each text is 16 words of the row, and each measure two."""

    columns: tuple[str, ...]
    measures: tuple[str, ...]

    def __post_init__(self) -> None:
        count = len(self.columns) + len(self.measures)
        whole("the number of kept columns and measures", count, 1, _MOST_COLUMNS)
        for names in self.columns, self.measures:
            if len(set(names)) < len(names) or not all(isinstance(name, str) for name in names):
                raise InputError(f"expected distinct column names, got {list(names)}")

    @classmethod
    def named(cls, columns: str | Sequence[str], measures: str | Sequence[str]) -> Self:
        return cls(*((n,) if isinstance(n, str) else tuple(n) for n in (columns, measures)))

    @property
    def bits(self) -> tuple[int, ...]:
        return (32,) * (len(self.columns) * _TEXT_WORDS + len(self.measures) * _MEASURE_WORDS)

    def encode(self, values: Any) -> Columns:
        """The words of a mapping or frame that has every one of the names, or just words."""
        if isinstance(values, np.ndarray) and values.shape[:1] == (len(self.bits),):
            return np.asarray(values, np.uint32)
        present = tuple(values) if isinstance(values, Mapping) else column_names(values) or ()
        if missing := [name for name in self.columns + self.measures if name not in present]:
            raise InputError(f"this sketch keeps the column {missing[0]!r}, which `kept` lacks")
        parts: list[NDArray[Any]] = [_text(values[name]) for name in self.columns]
        parts += [_measure(name, values[name]) for name in self.measures]
        if len({len(part) for part in parts}) > 1:
            raise InputError("the kept columns differ in length")
        words = [part.view("<u4").reshape(len(part), part.itemsize // 4).T for part in parts]
        return np.concatenate(words, out=np.empty((len(self.bits), len(parts[0])), np.uint32))

    def texts(self, words: Columns) -> list[dict[str, str | None]]:
        """Each row's text by name, from the last columns of these rows. Empty text is None."""
        own = words[-len(self.bits) :][: len(self.columns) * _TEXT_WORDS]
        rows = np.ascontiguousarray(own.T, "<u4").view(_TEXT).tolist()
        return [
            {
                n: text.decode(errors="replace") or None
                for n, text in zip(self.columns, row, strict=True)
            }
            for row in rows
        ]

    def numbers(self, words: Columns) -> Floats:
        """The (measures, rows) values, from the last columns of these rows."""
        own = words[len(words) - len(self.measures) * _MEASURE_WORDS :]
        return np.ascontiguousarray(own.T, "<u4").view("<f8").T


def readable(text: str) -> str:
    """A kept value that ends at a word, with an ellipsis, if it fills its bytes and so may be cut.

    >>> readable("my card " * 7 + "was char")[-14:], readable("my card")
    ('d my card was…', 'my card')
    """
    size = len(text.encode(errors="replace"))
    if not TEXT_BYTES - (0 if text.isascii() else 3) <= size <= TEXT_BYTES:
        return text
    words = text.rpartition(" ")[0]
    return f"{words.rstrip() if 2 * len(words) > len(text) else text}…"


def _text(values: Any) -> NDArray[np.bytes_]:
    """Values as text, cut to `TEXT_BYTES` at a character's edge. A missing one is empty.

    Numbers are spelt as Arrow spells them, so 7 and 7.0 are both "7".
    """
    import pyarrow as pa  # which is slow to import, and needed only here
    import pyarrow.compute as pc

    try:
        if not isinstance(values, pa.Array | pa.ChunkedArray):
            single = values is None or np.isscalar(values)
            values = pa.array([values] if single else values, from_pandas=True)
        text = pc.fill_null(values.cast(pa.large_string()), "")
    except (pa.ArrowException, TypeError, UnicodeError) as error:
        raise InputError(f"a kept column must be all text, or all numbers: {error}") from None
    text = text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text
    _, ends, data = text.buffers()
    offsets = np.frombuffer(ends or bytes(8), np.int64)[text.offset :][: len(text) + 1]
    cut = np.zeros((len(text), TEXT_BYTES), np.uint8)
    _cut(np.frombuffer(data or b"", np.uint8), offsets, cut)
    return cut.view(_TEXT)[:, 0]


@kernel
def _cut(data: NDArray[np.uint8], offsets: Ints, cut: NDArray[np.uint8]) -> None:
    for i in range(len(cut)):
        text = data[offsets[i] : offsets[i + 1]]
        size = min(len(text), TEXT_BYTES)
        while 0 < size < len(text) and text[size] & 0xC0 == 0x80:  # within a character
            size -= 1
        for at in range(size):
            cut[i, at] = text[at]


def _measure(name: str, values: Any) -> Floats:
    """Doubles with one NaN and one zero, so that a delete has the bits of its insert."""
    try:
        numbers, given = np.array(values, "<f8", ndmin=1), np.asarray(values)
    except (TypeError, ValueError) as error:
        raise InputError(f"the measure {name!r} must be numbers: {error}") from None
    if numbers.ndim > 1:
        raise InputError(f"the measure {name!r} must have one number for each row")
    if given.dtype.kind in "mM":  # a missing time or duration is held as the least integer
        numbers[np.isnat(given)] = np.nan
    if len(bad := np.flatnonzero(np.isinf(numbers))):
        raise BadRowsError(dict.fromkeys(bad.tolist(), f"the measure {name!r} is infinite"))
    return np.where(np.isnan(numbers), np.nan, numbers + 0.0)
