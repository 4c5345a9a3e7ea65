"""A transform's arguments, checked."""

from dataclasses import dataclass
from typing import Any, Self

from pointsketch.sketches import InputError, KMeansSketch
from pointsketch.sketches.toolkit import for_rows, shared_sections
from pointsketch.transforms.combining.fns import QueryFn, SketchFn
from pointsketch.transforms.combining.template import Template, Unplanned
from pointsketch.transforms.elements.fields import Fields
from pointsketch.transforms.passes import Passes


@dataclass(frozen=True)
class Recipe:
    """All that a transform is told: its sketch, how to read rows, and any query."""

    like: Template | Unplanned
    fields: Fields
    query: str | None
    arguments: dict[str, Any]
    passes: Passes | None
    learns: tuple[str, ...] = ()
    """Which of `scale` and `missing` a first pass is to find."""

    @classmethod
    def of(cls, like: Any, query: str | None, arguments: dict[str, Any]) -> Self:
        fields, passes = Fields.of(arguments), arguments.pop("passes", None)
        learns = arguments.pop("learns", ())
        known = like if isinstance(like, Template | Unplanned) else Template(like)
        if fields.keep_columns or fields.measure_columns:
            known = _keeping(known, fields)
        return cls(known, fields, query, arguments, passes, learns)

    def lets_totals_grow(self, is_global: bool) -> bool:
        """A sketch that is emitted may be added to other windows', or to the one that gave it its
        guide. Its deletes would then miss, had it grown by itself."""
        like = getattr(self.like, "like", None)
        if not isinstance(like, KMeansSketch):
            return False
        return self.query is not None or (is_global and not shared_sections(like))

    def fn(self) -> SketchFn:
        """The CombineFn of its last pass. Making it checks the arguments."""
        like: Any = self.like.stand_in if isinstance(self.like, Unplanned) else self.like
        if self.passes and "kept" in getattr(like, "like", like).extras:
            raise InputError(
                "the later passes of a refinement keep no columns; use one or the other"
            )
        if self.passes:
            first = getattr(like, "like", like)
            if isinstance(first, KMeansSketch):  # any two columns will do to check the arguments
                first = for_rows(first, 2, None)
            last = self.passes.likes(first)[-1]
            return QueryFn(last, self.passes.query, **vars(self.fields))
        roles = {**vars(self.fields), **self.arguments}
        return SketchFn(like, **roles) if self.query is None else QueryFn(like, self.query, **roles)


def _keeping(like: Template | Unplanned, fields: Fields) -> Template | Unplanned:
    if isinstance(like, Template):
        return Template(fields.kept_in(like.like))
    return Unplanned(
        lambda grid: fields.kept_in(like.make(grid)), like.metric, fields.kept_in(like.stand_in)
    )
