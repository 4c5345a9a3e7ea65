"""The table as its users see it."""

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from pointsketch.pipelines.storage import files
from pointsketch.pipelines.storage.table import ranges, reading, specs, upkeep, writing
from pointsketch.pipelines.storage.table.guides import Guides
from pointsketch.pipelines.storage.table.ranges import ALL_TIME, During
from pointsketch.pipelines.storage.table.reading import Question
from pointsketch.pipelines.storage.table.rows import Row
from pointsketch.pipelines.storage.table.writing import Writer
from pointsketch.sketches import InputError, Sketch


@dataclass(frozen=True, eq=False)
class Rollup:
    """The sum of some of a table's sketches.

    Attributes:
        sketch: The sum, which answers any query of its kind.
        warnings: A `Notice` for each reason to doubt it, such as a day that is not in the table.

    Example:
        >>> from pointsketch.sketches import F2Sketch
        >>> Rollup(F2Sketch()).sketch.f2().status
        'empty'
    """

    sketch: Sketch[Any]
    warnings: list[str] = field(default_factory=list)


class SketchTable:
    """A Parquet table with a sketch for each key and window, to be added up over any range.

    Args:
        folder: Where it is, locally or on an object store. It need not exist yet.
        problem: Which problem's sketches are meant, such as "kmeans", if it holds several.

    Example:
        >>> import tempfile
        >>> from pointsketch.sketches import F2Sketch
        >>> day = F2Sketch()
        >>> day.insert(["a", "b"])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     table = SketchTable(folder)
        ...     table.write([("web", "2026-03-01/2026-03-02", day)])
        ...     table.write([("web", "2026-03-02/2026-03-03", day)])
        ...     table.total(during="2026-03-01/2026-03-03").sketch.f2().estimate
        8.0
    """

    def __init__(self, folder: str | os.PathLike[str], problem: str | None = None) -> None:
        self.folder = files.absolute(os.fspath(folder)).rstrip("/")
        self.problem = problem

    def total(self, during: During = None, keys: Sequence[str] | str | None = None) -> Rollup:
        """Add up a range. It has the bytes of one sketch of all those rows.

        Args:
            during: "START/END" in ISO 8601, or a pair of dates or times. The end is excluded, and
                either may be left out. A time with no zone is on the table's clock. By default,
                all the windows.
            keys: One key or several. By default, all.

        Returns:
            A `Rollup`.

        Raises:
            InputError: The range cuts through a stored window, a key is not in the table, nothing
                is in the range, or its sketches have several specs.

        Example:
            >>> SketchTable("nowhere").total()  # doctest: +ELLIPSIS
            Traceback (most recent call last):
            pointsketch.sketches.base.errors.InputError: ... is no table of sketches, or is empty
        """
        return self._total(during, keys, grown=True)

    def _total(self, during: During, keys: Sequence[str] | str | None, grown: bool) -> Rollup:
        with reading.fetched(Question(self.folder, self.problem, during, keys)) as (found, spool):
            totals = reading.KeyTotals(found.guides, ((row, spool.data(row)) for row in spool.rows))
            return Rollup(totals.total(grown), list(found.doubts.about(found.span)))

    def write(
        self,
        sketches: Iterable[tuple[str | None, During, Sketch[Any]]],
        *,
        add: bool = False,
    ) -> None:
        """Store sketches, all of them or none. Each replaces that of its key and window.

        Args:
            sketches: For each: its key or None, its window as for `total`, and the sketch.
            add: Add each to the stored one, as for late rows and deletes. Adding the very same
                sketch to a window again changes nothing.

        Raises:
            InputError: A sketch has another spec than the table's, a key and window come twice, a
                window overlaps a stored one, or a key is None in a table whose jobs have keys.

        Example:
            >>> import tempfile
            >>> from pointsketch.sketches import F2Sketch
            >>> day = F2Sketch()
            >>> day.insert(["a"])
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     SketchTable(folder).write([(None, "2026-03-01/2026-03-02", day)])
            ...     SketchTable(folder).write([(None, "2026-03-01/2026-03-02", -day)], add=True)
            ...     SketchTable(folder).total().sketch.count
            0
        """

        writer = Writer(self.folder, self.problem)

        def rows() -> Iterator[tuple[Row, bytes]]:
            for key, window, sketch in sketches:
                start, end = ranges.parse(window, writer.timezone(sketch))
                if start == ALL_TIME[0] or end == ALL_TIME[1]:
                    raise InputError(f"a stored window needs both its ends, not {window!r}")
                name = writer.name_of(sketch) if add else None
                yield writer.row((key, start, end), sketch, addition=name)

        writing.commit(self.folder, rows())

    def drop(self, during: During = None, keys: Sequence[str] | str | None = None) -> int:
        """Remove the sketches of a range, of some keys, or of some keys in a range, all at once.

        If the table holds several problems and none was named, those of them all are removed.

        Args:
            during: The range, as for `total`.
            keys: One key or several.

        Returns:
            How many sketches were removed, with one for each key and window.

        Raises:
            InputError: Neither argument is given, the range cuts through a stored window, or a key
                is not in the table.

        Example:
            >>> import tempfile
            >>> from pointsketch.sketches import F2Sketch
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     table = SketchTable(folder)
            ...     table.write((key, "2026-03-01/2026-03-02", F2Sketch()) for key in "abc")
            ...     table.drop(keys=["a", "b"])
            2
        """
        return upkeep.drop(Question(self.folder, self.problem, during, keys))

    def compact(self) -> None:
        """Rewrite the files to hold one row for each key and window, and nothing that was replaced.

        What was added to a window is merged into its row, so a delete and its insert both leave the
        disk. No total changes. It covers every problem, and may run beside other writers.

        Raises:
            InputError: The folder is no table, or one of its files is damaged.

        Example:
            >>> import pathlib, tempfile
            >>> from pointsketch.sketches import F2Sketch
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     table = SketchTable(folder)
            ...     for add in False, True:
            ...         table.write([("web", "2026-03-01/2026-03-02", F2Sketch())], add=add)
            ...     table.compact()
            ...     len(list(pathlib.Path(folder).glob("*.parquet")))
            1
        """
        upkeep.compact(self.folder)

    def like(self, key: str | None = None) -> Sketch[Any]:
        """An empty sketch with the table's spec, for the next rows to go into.

        Args:
            key: For a `KMeansSketch`, the key whose rows those are. It then has that key's guide.

        Returns:
            The sketch.

        Raises:
            InputError: The table is empty, or holds several problems and none was named.

        Example:
            >>> import tempfile
            >>> from pointsketch.sketches import F2Sketch
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     SketchTable(folder).write([(None, "2026-03-01/2026-03-02", F2Sketch())])
            ...     SketchTable(folder).like()
            <F2Sketch of 0 points>
        """
        problem = specs.chosen_problem(self.folder, self.problem)
        return Guides(self.folder, problem, specs.by_problem(self.folder)[problem]).of(key)
