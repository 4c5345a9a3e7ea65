"""Compiled kernels on disk, each under a digest of all that went into it.

numba's own cache goes by the kernel's file alone, so after an upgrade it would run old helpers and
constants beside new ones. It also ignores a folder that it cannot write to, as in a worker's image.
"""

import contextlib
import dis
import hashlib
import os
import sys
import uuid
from collections.abc import Iterator
from enum import Enum
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np

from pointsketch.sketches.base import numba_internals


class KernelCache(numba_internals.NullCache):
    """One kernel's machine code, in a file for each signature and kind of processor.

    A file's name fixes its contents, so processes and releases can share a folder.
    """

    def __init__(self, kernel: Any) -> None:
        self._kernel = kernel

    def load_overload(self, signature: Any, context: Any) -> Any:
        name = self._file_name(signature, context)
        for folder in self._folders():
            with contextlib.suppress(OSError):
                return numba_internals.compiled_from_bytes(context, (folder / name).read_bytes())
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """If no folder takes it, the next process compiles it again."""
        if (data := numba_internals.compiled_to_bytes(compiled)) is None:
            return
        name = self._file_name(signature, compiled.target_context)
        for folder in self._folders():
            if _written(folder / name, data):
                return

    def _folders(self) -> Iterator[Path]:
        if numba.config.CACHE_DIR:
            yield Path(numba.config.CACHE_DIR, "pointsketch")
        yield Path(self._kernel.py_func.__code__.co_filename).parent / "__pycache__"
        yield Path(numba_internals.user_cache_folder(), "pointsketch")

    def _file_name(self, signature: Any, context: Any) -> str:
        tools = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__
        target = numba_internals.processor_of(context)
        made_of = tools, target, list(map(_argument, signature)), source_digest(self._kernel)
        digest = hashlib.sha256(repr(made_of).encode()).hexdigest()
        return f"{self._kernel.__name__}-{digest[:32]}.nbc"


def _written(path: Path, data: bytes) -> bool:
    """The file appears whole or not at all."""
    draft = path.with_suffix(f".{uuid.uuid4().hex}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.write_bytes(data)
        os.replace(draft, path)
    except OSError:
        with contextlib.suppress(OSError):
            draft.unlink()
        return False
    return True


def _argument(kind: Any) -> Any:
    """The name of a named tuple's type does not say in which order its fields are."""
    if isinstance(kind, numba.types.BaseTuple):
        return str(kind), getattr(kind, "fields", None), list(map(_argument, kind))
    return str(kind)


def source_digest(kernel: Any) -> str:
    """Of the kernel's code, and of every function and constant that it reaches, in any file.

    Nothing else counts, so an edit to a comment or to a neighbouring function compiles nothing.
    """
    sources = _Sources(kernel.__module__.partition(".")[0])
    return hashlib.sha256(repr(sources.describe(kernel)).encode()).hexdigest()


class _Sources:
    """Describes values as nested lists, which are the same in every process."""

    def __init__(self, package: str) -> None:
        self._package = package
        self._met: set[Any] = set()

    def describe(self, value: Any, attributes: tuple[str, ...] = ()) -> Any:
        """`attributes` are those that the code which uses the value may look up in it."""
        if wrapped := numba_internals.function_and_options(value):
            return self.describe(wrapped)
        if isinstance(value, ModuleType):
            return value.__name__, self._module(value, attributes)
        if isinstance(value, FunctionType):
            return value.__module__, value.__qualname__, self._function(value)
        if isinstance(value, type):
            members = list(value) if issubclass(value, Enum) else None
            return repr(value), members, getattr(value, "_fields", None)
        if isinstance(value, CodeType):
            constants = self.describe(value.co_consts)
            return value.co_code, value.co_names, value.co_varnames, constants
        if isinstance(value, np.ndarray):
            return str(value.dtype), value.shape, value.tobytes()
        if isinstance(value, tuple | list):
            return self.describe(type(value)), [self.describe(part, attributes) for part in value]
        if isinstance(value, dict):
            return self.describe(list(value.items()), attributes)
        if isinstance(value, set | frozenset):
            return sorted(repr(self.describe(member)) for member in value)
        return type(value).__name__, repr(value)

    def _function(self, function: FunctionType) -> Any:
        if function in self._met or not self._is_ours(function.__module__):
            return None
        self._met.add(function)
        used, attributes = _names_in(function.__code__)
        enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
        own = function.__code__, function.__defaults__, function.__kwdefaults__, enclosed
        space = function.__globals__
        return self.describe([own, {name: space.get(name) for name in used}], attributes)

    def _module(self, module: ModuleType, attributes: tuple[str, ...]) -> Any:
        if (module, attributes) in self._met or not self._is_ours(module.__name__):
            return None
        self._met.add((module, attributes))
        return self.describe({name: vars(module).get(name) for name in attributes}, attributes)

    def _is_ours(self, module: str) -> bool:
        return module.partition(".")[0] == self._package


@cache
def _names_in(code: CodeType) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The globals and the attributes that it reads, with those of the functions inside it."""
    steps = list(dis.get_instructions(code))
    used = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"}
    attributes = {step.argval for step in steps if step.opname in ("LOAD_ATTR", "LOAD_METHOD")}
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            inner_used, inner_attributes = _names_in(constant)
            used.update(inner_used)
            attributes.update(inner_attributes)
    return tuple(sorted(used)), tuple(sorted(attributes))
