"""A sketch's bytes without its spec, for a reader that holds the spec already.

They are a sketch file whose spec is replaced by its digest. A guide can take megabytes, which
would otherwise be sent or stored with every row.
"""

from typing import Any, TypeVar

from pointsketch.sketches.base.errors import InputError
from pointsketch.sketches.core import container
from pointsketch.sketches.core.sketch import Sketch

S = TypeVar("S", bound=Sketch[Any])


def to_bare_bytes(sketch: Sketch[Any], *, canonical: bool) -> bytes:
    """As `Sketch.to_bytes`, but only `from_bare_bytes` reads them."""
    sections = sketch._sections(canonical)
    contents = container.Contents(sketch.kind, sketch._spec.digest, sketch.count, sections)
    return container.encode(contents)


def from_bare_bytes(like: S, data: bytes) -> S:
    """A sketch with the spec of `like`, from its bare bytes or its whole ones.

    Raises `InputError` if they are damaged, or are of another spec.
    """
    contents = container.decode(data)
    sketch = like.empty()
    if contents.spec.startswith("{"):
        sketch += type(like).from_bytes(data)
        return sketch
    if (contents.kind, contents.spec) != (like.kind, like._spec.digest):
        raise InputError(f"these are the bytes of a {contents.kind} sketch of another spec")
    sketch._count = contents.count
    sketch._restore({name: memoryview(part) for name, part in contents.sections.items()})
    return sketch
