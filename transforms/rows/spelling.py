"""How numbers and times are written, where they come as text."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Spelling:
    """None leaves a matter to be told from the values."""

    decimal: str | None = None
    time_format: str | None = None
    time_unit: str | None = None
    timezone: str | None = None
