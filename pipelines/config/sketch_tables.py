"""The settings of a table of sketches, as an output and as an input."""

from pointsketch.pipelines.config.model import Location, Model, option
from pointsketch.pipelines.config.units import Names


class Storing(Model):
    """Writing a table of sketches"""

    sketch_table: Location | None = option(
        None,
        "FOLDER",
        "store each key's and window's sketch there; a window that is run again is replaced",
    )
    add_to_table: bool = option(
        False, "", "add these rows to the stored windows instead, as for late rows and deletes"
    )


class Selecting(Model):
    """Reading a table of sketches"""

    during: str | None = option(
        None, "START/END", "only the windows of this range; the end is excluded"
    )
    keys: Names | None = option(None, "A,B", "only these keys", min_length=1)
