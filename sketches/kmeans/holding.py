"""All the rows of a sketch, placed and loose: how they come in, add up, and make the guide grow.

There is one branch, but for a sum of sketches that grew apart, which keeps the guide of each.
"""

import struct
from collections.abc import Iterable, Mapping
from typing import Self

import numpy as np

from pointsketch.sketches.base.errors import InputError, NoAnswerError
from pointsketch.sketches.clustering.clouds import Clouds
from pointsketch.sketches.kmeans.fineness import next_stage
from pointsketch.sketches.kmeans.guide import Guide, Lineage
from pointsketch.sketches.kmeans.loose import LooseRows
from pointsketch.sketches.kmeans.placed import PlacedRows
from pointsketch.sketches.kmeans.spec import KMeansSpec
from pointsketch.sketches.kmeans.stage import Stage

STAGE = "stage "
"""How the title of a stage's section begins."""

_IDLE_STAGES = 2
"""Empty stages are forgotten once they have the anchors of this many full ones."""

_GUIDE = struct.Struct("<QI")  # its version, and the number of its stages


class Holding:
    """For a spec whose columns are known."""

    def __init__(self, spec: KMeansSpec, guides: Iterable[Guide] = ()) -> None:
        self._spec, self._sizes = spec, spec.known_sizes
        self.placed = PlacedRows(spec.placed)
        self.branches = [Lineage(guide) for guide in guides] or [Lineage()]
        self._nothing = LooseRows.none(spec.placed.dimension, spec.placed.kept_words)

    @property
    def guides(self) -> list[Guide]:
        return [branch.guide for branch in self.branches]

    @property
    def stages(self) -> dict[int, Stage]:
        return {stage.name: stage for guide in self.guides for stage in guide.stages}

    @property
    def loose_bytes(self) -> int:
        return sum(branch.nbytes for branch in self.branches)

    def loose(self) -> LooseRows:
        """The net loose rows of all the branches."""
        each = [branch.net(self._nothing) for branch in self.branches]
        return each[0] if len(each) == 1 else LooseRows.joined(each).net()

    def add(self, rows: LooseRows) -> None:
        """Take in rows, of which it keeps no array. The latest guide places them."""
        self._place(rows, self.branches[-1])

    def merge(self, other: Self, sign: int) -> None:
        arriving = [(branch.guide, list(branch.pieces)) for branch in other.branches]
        self.placed._merge(other.placed, sign)
        for guide, pieces in arriving:
            branch = next((b for b in self.branches if b.guide.order == guide.order), None)
            if branch is None:
                self.branches.append(branch := Lineage(guide))
            for rows in pieces:
                branch.hold(LooseRows(rows.points, rows.kept, sign * rows.weights))
        self._join_branches()

    def grow(self) -> bool:
        """Add stages while too many rows are loose. Returns whether it did."""
        before = self.guides
        for branch in self.branches:
            while branch.count > self._most_loose(branch) < len(branch.net(self._nothing)):
                self._add_stage(branch, branch.net(self._nothing))
        self.branches.sort(key=lambda branch: branch.guide.order)
        return before != self.guides

    def foresee(self, sample: LooseRows) -> None:
        """Add the stages that the rows of a sample would, but not those rows."""
        trial = type(self)(self._spec, self.guides[-1:])
        trial.add(sample)
        trial.grow()
        self.merge(type(self)(self._spec, trial.guides), 1)

    def forget_idle_stages(self) -> None:
        """Drop the oldest of the empty stages, if there are many. No live row changes its place."""
        used, room = self.placed.names(), _IDLE_STAGES * self._sizes.anchors
        for branch in self.branches:
            idle = [stage for stage in reversed(branch.guide.stages) if stage.name not in used]
            recent = np.cumsum([len(stage) for stage in idle]) <= room
            spared = {stage.name for stage, keep in zip(idle, recent, strict=True) if keep}
            branch.guide = branch.guide.with_only(used | spared)

    def sections(self, canonical: bool) -> dict[str, bytes]:
        sections = self.placed._sections(canonical) | self.stage_sections()
        if self.stages or self.guides[0].version:
            sections["guides"] = b"".join(
                _GUIDE.pack(guide.version, len(guide.names))
                + np.array(guide.names, "<i8").tobytes()
                for guide in self.guides
            )
        for number, branch in enumerate(self.branches):
            may_cancel = canonical or any((rows.weights < 0).any() for rows in branch.pieces)
            pieces = [branch.net(self._nothing)] if may_cancel else branch.pieces
            sections[f"loose {number}"] = LooseRows.joined(pieces or [self._nothing]).to_bytes()
        return sections

    def stage_sections(self) -> dict[str, bytes]:
        return {f"{STAGE}{name:x}": stage.data for name, stage in self.stages.items()}

    def restore(self, sections: Mapping[str, memoryview], count: int) -> None:
        """`sections` is asked for the stages that its guides name, and may have others too."""
        rest = {title: sections[title] for title in sections if not title.startswith(STAGE)}
        data, branches = rest.pop("guides", memoryview(_GUIDE.pack(0, 0))), []
        while data:
            version, length = _GUIDE.unpack_from(data) if len(data) >= _GUIDE.size else (0, 1)
            if len(data) < (end := _GUIDE.size + 8 * length):
                raise InputError("its guide is too short")
            names = np.frombuffer(data[_GUIDE.size : end], "<i8").tolist()
            branches.append(Lineage(Guide(tuple(self._stage(n, sections) for n in names), version)))
            data = data[end:]
        for number, branch in enumerate(branches):
            if data := rest.pop(f"loose {number}", memoryview(b"")):
                rows = LooseRows.from_bytes(
                    data, self._spec.placed.dimension, self._spec.placed.kept_words
                )
                branch.hold(rows)
                count -= sum(rows.weights.tolist())
        if count and not rest:
            raise InputError("its count does not match its rows")
        self.branches, self.placed._count = branches, count
        self.placed._restore(rest)

    def _stage(self, name: int, sections: Mapping[str, memoryview]) -> Stage:
        try:
            stage = Stage.parsed(bytes(sections[f"{STAGE}{name:x}"]))
        except KeyError:
            raise InputError(f"the stage {name:x} of its guide is missing") from None
        if (stage.name, stage.dimension) != (name, self._spec.placed.dimension):
            raise InputError(f"the stage {name:x} of its guide is damaged")
        return stage

    def _place(self, rows: LooseRows, branch: Lineage, guide: Guide | None = None) -> None:
        """By the branch's guide, or by just the part of it that the rows have not met."""
        step = self._spec.placed.block_rows
        for start in range(0, len(rows), step):
            block = rows[start : start + step]
            for stage, own, places in (guide or branch.guide).place(block.points):
                if stage is None or places is None:
                    branch.hold(block[own])
                else:
                    self.placed.add(stage, places, block.kept[own], block.weights[own])

    def _join_branches(self) -> None:
        """Let a guide take over the rows of another, where it alone has the most in common."""
        self.branches.sort(key=lambda branch: branch.guide.order)
        if len(self.branches) == 1:
            return
        used = self.placed.names()
        for branch in list(self.branches):
            own = set(branch.guide.names)
            others = (b for b in self.branches if b is not branch)
            hosts = [b for b in others if b.guide.takes_over(branch.guide, used)]
            # Of hosts with one history, the latest will take over the others too.
            hosts = [h for h in hosts if not any(_leads_to(h.guide, g.guide) for g in hosts)]
            shared = [len(own.intersection(host.guide.names)) for host in hosts]
            if hosts and shared.count(max(shared)) == 1:
                host = hosts[shared.index(max(shared))]
                self.branches.remove(branch)
                unmet = Guide(tuple(s for s in host.guide.stages if s.name not in own))
                for rows in branch.pieces:
                    self._place(rows, host, unmet)

    def _most_loose(self, branch: Lineage) -> int:
        return self._sizes.later_rows if branch.guide.stages else self._sizes.first_rows

    def _add_stage(self, branch: Lineage, loose: LooseRows) -> None:
        try:
            cells = self.placed.cells(self.stages).cells.clouds
        except NoAnswerError:  # which a query will say, and is no reason to refuse rows
            cells = Clouds.of_points(np.empty((0, loose.points.shape[1])), np.empty(0))
        stage = next_stage(self._spec, loose, cells)
        branch.guide = branch.guide.with_stage(stage)
        for rows in branch.release():
            self._place(rows, branch, Guide((stage,)))


def _leads_to(earlier: Guide, later: Guide) -> bool:
    return earlier.version < later.version and later.names[: len(earlier.names)] == earlier.names
