"""What the person at the terminal is told while a job runs.

Workers report here too. That has an effect only in the process that launched the job, which is
where the local runners do their work, and no result depends on it.
"""

import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TypeVar

from pointsketch.sketches import Result
from pointsketch.sketches.toolkit import Setting, as_notice, voiced, warned

R = TypeVar("R", bound=Result)


@dataclass
class _Progress:
    task: str
    rows: int = 0


_lock = threading.RLock()
_progress: _Progress | None = None
_told: dict[str, str] = {}
"""The code of each notice that this job has told once."""


def printable(text: str) -> str:
    """Users' text with its control characters spelt out, so that it cannot drive a terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def tell(message: str) -> None:
    with _lock:
        _erase()
        print(f"pointsketch: {printable(message)}", file=sys.stderr, flush=True)


def warn(notice: str) -> None:
    tell(f"warning: {voiced(notice, as_flag)}")


def warn_once(notice: str, by_code: bool = False) -> None:
    """Warn, unless this job has said the same; or `by_code`, anything with the same code."""
    if not was_told(notice) and not (by_code and as_notice(notice).code in _told.values()):
        _told[voiced(notice, as_flag)] = as_notice(notice).code
        warn(notice)


def was_told(notice: str) -> bool:
    return voiced(notice, as_flag) in _told


def begin_job() -> None:
    _told.clear()


def with_flags(result: R, notices: Iterable[str] = ()) -> R:
    """The result with these notices too, and with all of its own as the command words them."""
    worded = [voiced(each, as_flag) for each in (*result.warnings, *result.advice, *notices)]
    return warned(replace(result, warnings=[], advice=[]), worded) if worded else result


def as_flag(setting: Setting) -> str:
    """The voice of the command."""
    flag = "--" + setting.name.replace("_", "-")
    if setting.value is None:
        return flag
    parts = (setting.value,) if isinstance(setting.value, str) else setting.value
    value = ",".join(part if isinstance(part, str) else f"{part:g}" for part in parts)
    return f"{flag}={value}" if value.startswith("-") else f"{flag} {value}"


def show(line: str) -> None:
    """Print a line of results."""
    with _lock:
        _erase()
        print(line, flush=True)


@contextmanager
def watch(task: str) -> Iterator[None]:
    """Follow this process's workers with a progress line, if there is a terminal to show it."""
    global _progress
    _progress = _Progress(task) if sys.stderr.isatty() else None
    try:
        yield
    finally:
        _erase()
        _progress = None


def advance(rows: int) -> None:
    """Add rows that have been read to the progress line."""
    with _lock:
        if _progress:
            _progress.rows += rows
            _erase()
            print(f"{_progress.task}: {_progress.rows:,} rows", end="", file=sys.stderr, flush=True)


def _erase() -> None:
    if _progress:
        print("\r\x1b[K", end="", file=sys.stderr, flush=True)
