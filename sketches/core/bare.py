"""A sketch's bytes without its spec, for a reader that holds the spec already.

They are a sketch file whose spec is replaced by its digest. A guide can take megabytes, which
would otherwise be sent or stored with every row.
"""

from collections.abc import Callable
from typing import Any, TypeVar

from pointsketch.sketches.base.errors import InputError
from pointsketch.sketches.core import container
from pointsketch.sketches.core.sketch import Sketch

S = TypeVar("S", bound=Sketch[Any])


def to_bare_bytes(
    sketch: Sketch[Any], *, canonical: bool, like: Sketch[Any] | None = None
) -> bytes:
    """As `Sketch.to_bytes`, but only `from_bare_bytes` reads them.

    With the reader's `like`, they also leave out the `shared_sections` of that.
    """
    if like is not None and like._spec.difference(sketch._spec):  # which its first rows completed
        return sketch.to_bytes(canonical=canonical)
    shared = {} if like is None else shared_sections(like)
    sections = {n: data for n, data in sketch._sections(canonical).items() if n not in shared}
    contents = container.FileParts(sketch.kind, sketch._spec.digest, sketch.count, sections)
    return container.encode(contents)


def shared_sections(sketch: Sketch[Any]) -> dict[str, bytes]:
    """The stages of a guide that grows, by titles that follow from their bytes."""
    return sketch._shared_sections()


def from_bare_bytes(like: S, data: bytes, fetch: Callable[[str], bytes] | None = None) -> S:
    """A sketch with the spec of `like`, from its bare bytes or its whole ones.

    `fetch` gives a shared section that both lack. Raises `InputError` if the bytes are damaged, or
    are of another spec.
    """
    contents = container.decode(data)
    sketch = like.empty()
    if contents.spec.startswith("{"):
        sketch += type(like).from_bytes(data)
        return sketch
    if (contents.kind, contents.spec) != (like.kind, like._spec.digest):
        raise InputError(f"these are the bytes of a {contents.kind} sketch of another spec")
    sections = _Sections(fetch)
    for name, part in (shared_sections(like) | dict(contents.sections)).items():
        sections[name] = memoryview(part)
    sketch._count = contents.count
    sketch._restore(sections)
    return sketch


class _Sections(dict[str, memoryview]):
    def __init__(self, fetch: Callable[[str], bytes] | None) -> None:
        super().__init__()
        self._fetch = fetch

    def __missing__(self, title: str) -> memoryview:
        if self._fetch is None:
            raise KeyError(title)
        return memoryview(self._fetch(title))
