"""Results as a notebook shows them: a short line, and a table."""

import html
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pointsketch.sketches.core.kept import readable

_MOST_ROWS, _MOST_COLUMNS, _MOST_NUMBERS, _MOST_CHARACTERS = 50, 16, 12, 160


def brief(value: Any) -> str:
    """A field's repr if that is short, and otherwise what kind of thing it is.

    >>> brief(np.eye(2)), brief(np.eye(50)), brief(list(range(99)))
    ('[[1.0, 0.0], [0.0, 1.0]]', '<50 x 50 array>', '<list of 99>')
    """
    if isinstance(value, np.ndarray) and value.size > _MOST_NUMBERS:
        return f"<{' x '.join(map(str, value.shape))} array>"
    if isinstance(value, np.ndarray | np.generic):
        return repr(value.tolist())
    if isinstance(value, str) or len(repr(value)) <= _MOST_CHARACTERS:
        return repr(value)
    size = f" of {len(value)}" if isinstance(value, list | tuple | dict) else ""
    return f"<{type(value).__name__}{size}>"


def as_html(lines: Sequence[str], table: Mapping[str, Sequence[Any]]) -> str:
    """The lines, and below them the table's first rows and columns."""
    names, count = list(table)[:_MOST_COLUMNS], max(map(len, table.values()), default=0)
    shown = min(count, _MOST_ROWS)
    head = "".join(f"<th>{html.escape(name)}</th>" for name in ["", *names])
    body = "".join(
        f"<tr><th>{i}</th>{''.join(f'<td>{_cell(table[name][i])}</td>' for name in names)}</tr>"
        for i in range(shown)
    )
    parts = [f"<p>{html.escape(line)}</p>" for line in lines]
    parts.append(f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>")
    if (shown, len(names)) != (count, len(table)):
        parts.append(f"<p>to_frame() has all {count:,} rows and {len(table):,} columns.</p>")
    # The classes keep a notebook from reading dollar signs in the rows' text as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def number(value: float | None) -> str:
    """
    >>> number(1234567.8), number(0.000123456), number(12.5), number(4e20)
    ('1,234,568', '0.0001235', '12.5', '4e+20')
    """
    if value is None:
        return "-"
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value + 0.0:.4g}"


def _cell(value: Any) -> str:
    """A value is a number, text, a vector, a mapping, or a list of those, one on each line."""
    if isinstance(value, list):
        return "<br>".join(map(_cell, value))
    if isinstance(value, np.ndarray):
        return f"{len(value):,} numbers"
    if isinstance(value, Mapping):
        return ", ".join(f"{html.escape(name)}: {_cell(own)}" for name, own in value.items())
    if isinstance(value, str):
        return html.escape(readable(value))
    return number(value)
