"""A warning, or a piece of advice, as a value. docs/warnings.md lists them by code."""

from collections.abc import Callable
from dataclasses import astuple, dataclass
from typing import Any, Self

OTHER = "other"
"""The code of a warning that came as bare text: from a plug-in, or from an earlier release."""


@dataclass(frozen=True)
class Setting:
    """A setting that a remedy names, and perhaps the value that it suggests."""

    name: str
    value: str | tuple[str | float, ...] | None = None
    in_python: str | None = None
    """What a program uses instead, if no argument has that name."""


PRIMARY_KEY = Setting("primary_key", in_python="an `Upsert` step")
CUMULATIVE = Setting("cumulative", in_python="a `RunningTotals` step")

Words = tuple[str | Setting, ...]

Voice = Callable[[Setting], str]
"""How a way in spells a setting."""


def as_argument(setting: Setting) -> str:
    """The voice of the library and the transforms."""
    if setting.in_python:
        return setting.in_python
    if setting.value is None:
        return f"`{setting.name}`"
    value = setting.value if isinstance(setting.value, str) else list(setting.value)
    return f"{setting.name}={value!r}"


def spoken(words: str | Words, voice: Voice = as_argument) -> str:
    if isinstance(words, str):
        return words
    return "".join(word if isinstance(word, str) else voice(word) for word in words)


class Notice(str):
    """A warning or a piece of advice. It is the text of its message, and also knows its parts.

    Args:
        code: A name that stays the same from release to release, for a program to go by.
        text: What is the matter.
        remedy: What to do about it, in pieces that are joined.
        is_advice: Whether it is about what a column may mean, and no doubt about the answer.
        voice: How the remedy's settings are spelt. By default they are Python's arguments.

    Attributes:
        code: As given.
        text: As given.
        remedy: What to do, as a clause. It is empty if nothing can be done.
        is_advice: As given.

    Example:
        >>> from pointsketch.sketches import CoresetSketch, Grid
        >>> sketch = CoresetSketch(Grid(-1e9, 1e9))
        >>> sketch.insert([0.1, 0.2, 5000.0, 7000.0])
        >>> (warning,) = sketch.kmeans(2).warnings
        >>> warning.code, warning.remedy
        ('coarse-grid', 'use tighter `bounds` or a finer `resolution`')
    """

    code: str
    text: str
    remedy: str
    is_advice: bool
    _words: Words

    def __new__(
        cls,
        code: str,
        text: str,
        *remedy: str | Setting,
        is_advice: bool = False,
        voice: Voice = as_argument,
    ) -> Self:
        worded = spoken(remedy, voice)
        notice = super().__new__(cls, f"{text}; {worded}" if worded else text)
        notice.code, notice.text, notice.remedy = code, text, worded
        notice.is_advice, notice._words = is_advice, remedy
        return notice

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.code, str(self)


def voiced(warning: str, voice: Voice) -> Notice:
    """The same notice, with its remedy as another way in would put it."""
    notice = as_notice(warning)
    return Notice(notice.code, notice.text, *notice._words, is_advice=notice.is_advice, voice=voice)


def as_notice(warning: str) -> Notice:
    return warning if isinstance(warning, Notice) else Notice(OTHER, warning)


def to_stored(warning: str) -> list[Any]:
    """As JSON holds it, in no particular voice."""
    notice = as_notice(warning)
    words = [word if isinstance(word, str) else astuple(word) for word in notice._words]
    return [notice.code, notice.text, words, notice.is_advice]


def from_stored(stored: list[Any] | str) -> Notice:
    """Earlier releases stored the bare text."""
    if isinstance(stored, str):
        return as_notice(stored)
    code, text, words, is_advice = stored
    remedy = [word if isinstance(word, str) else _stored_setting(*word) for word in words]
    return Notice(str(code), str(text), *remedy, is_advice=bool(is_advice))


def _stored_setting(name: str, value: Any, in_python: str | None) -> Setting:
    return Setting(str(name), tuple(value) if isinstance(value, list) else value, in_python)
