"""Text as the items of F2.

Text that plainly spells a number is that number, so that a CSV file agrees with a typed one, and
`2.50` with 2.5. Where that would make two items one, as with the versions `3.1` and `3.10`, items
are taken verbatim: then only a number's shortest spelling stands for it.
"""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pointsketch.sketches.toolkit import Floats, Ints, fingerprints
from pointsketch.transforms.rows import numbers
from pointsketch.transforms.rows.chunk import Chunk

_WHOLE = "^-?(0|[1-9][0-9]{0,18})$"
_DECIMAL = "^-?(0|[1-9][0-9]*)([.,][0-9]+|([.,][0-9]+)?[eE][+-][0-9]+)$"


def of_text(text: pa.Array, decimal: str | None, verbatim: bool) -> Ints:
    """The fingerprint of each cell of a column without nulls."""
    found = fingerprints(text)
    rows = _matching(text, _WHOLE)
    exact = text.take(rows).cast(pa.decimal128(20))
    fits = pc.less(pc.abs(exact), pa.scalar(2**63 - 1).cast(pa.decimal128(20))).to_numpy(
        zero_copy_only=False
    )
    found[rows[fits]] = exact.filter(fits).cast(pa.int64()).to_numpy()
    rows, values = _decimals(text, decimal)
    if verbatim:
        spellings = pc.replace_substring(text.take(rows), ",", ".").to_pylist()
        shortest = np.array(list(map(repr, values.tolist())), str) == np.array(spellings, str)
        shortest &= values != np.floor(values)
        rows, values = rows[shortest], values[shortest]
    found[rows] = fingerprints(values)
    if verbatim:
        found[_matching(text, "^-0$")] = fingerprints(["-0"])
    return found


def confused_in(chunk: Chunk, column: Any) -> tuple[str, str] | None:
    """Two texts of a column that would be one item, if there are any.

    A file without types writes the same whole number as 7 or as 7.0, so there these do not count.
    """
    column = numbers.plain_array(column)
    if not numbers.is_text(column.type):
        return None
    text = numbers.as_text(column.unique()).drop_null()
    if not len(_matching(text, _DECIMAL)):
        return None
    if chunk.untyped:
        text = pc.replace_substring_regex(text, "^(-?[0-9]{1,15})[.,]0$", r"\1")
    text = text.unique()
    found = of_text(text, chunk.decimal, verbatim=False)
    order = np.argsort(found, kind="stable")
    for at in np.flatnonzero(np.diff(found[order]) == 0):
        return text[order[at]].as_py(), text[order[at + 1]].as_py()
    return None


def widths_in(column: Any) -> tuple[set[int], bool]:
    """The numbers of decimal places in a column of text, and whether any end in a needless zero.

    With several widths and such zeros, two parts of the input may spell one number in two ways.
    """
    column = numbers.plain_array(column)
    if not numbers.is_text(column.type):
        return set(), False
    text = numbers.as_text(column.unique()).drop_null()
    text = text.take(_matching(text, "^-?(0|[1-9][0-9]*)[.,][0-9]+$"))
    places = pc.replace_substring_regex(text, "^.*[.,]", "")
    return set(pc.utf8_length(places).unique().to_pylist()), bool(len(_matching(places, ".0$")))


def _decimals(text: pa.Array, decimal: str | None) -> tuple[Ints, Floats]:
    rows = _matching(text, _DECIMAL)
    values = numbers.parse(text.take(rows), decimal)
    return rows[~np.isnan(values)], values[~np.isnan(values)]


def _matching(text: pa.Array, pattern: str) -> Ints:
    return np.flatnonzero(pc.match_substring_regex(text, pattern).to_numpy(zero_copy_only=False))
