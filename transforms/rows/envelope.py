"""The columns that a change envelope adds to those of its table."""

from pointsketch.sketches.toolkit import Setting

PREFIX = "source."

OP = "source.change"
TIME = "source.ts_ms"

ID = "source.event"
"""Text that an event shares only with its repeats, unless it starts with `DOUBTFUL`."""

DOUBTFUL = "?"

ORDER = "source.order"
"""With a primary key: the first words of the change's order."""


def format_setting(name: str) -> Setting:
    """What opens envelopes of this format."""
    return Setting("format", name, in_python=f"ReadRows(format={name!r})")
