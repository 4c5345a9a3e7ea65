"""A transform's arguments, checked."""

from dataclasses import dataclass
from typing import Any, Self

from pointsketch.sketches import InputError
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

    @classmethod
    def of(cls, like: Any, query: str | None, arguments: dict[str, Any]) -> Self:
        fields, passes = Fields.of(arguments), arguments.pop("passes", None)
        known = like if isinstance(like, Template | Unplanned) else Template(like)
        if fields.keep_columns or fields.measure_columns:
            known = _keeping(known, fields)
        return cls(known, fields, query, arguments, passes)

    def fn(self) -> SketchFn:
        """The CombineFn of its last pass. Making it checks the arguments."""
        like: Any = self.like.stand_in if isinstance(self.like, Unplanned) else self.like
        if self.passes and "kept" in getattr(like, "like", like).extras:
            raise InputError(
                "the later passes of a refinement keep no columns; use one or the other"
            )
        if self.passes:
            last = self.passes.likes(getattr(like, "like", like))[-1]
            return QueryFn(last, self.passes.query, **vars(self.fields))
        roles = {**vars(self.fields), **self.arguments}
        return SketchFn(like, **roles) if self.query is None else QueryFn(like, self.query, **roles)


def _keeping(like: Template | Unplanned, fields: Fields) -> Template | Unplanned:
    if isinstance(like, Template):
        return Template(fields.kept_in(like.like))
    return Unplanned(
        lambda grid: fields.kept_in(like.make(grid)), like.metric, fields.kept_in(like.stand_in)
    )
