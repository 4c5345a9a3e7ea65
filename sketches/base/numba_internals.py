"""Every name of numba's that is outside its stable interface.

tests/sketches/test_numba_internals.py fails when one of them moves.
"""

import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from numba.core import cgutils, compiler, event, serialize
from numba.core.caching import NullCache as NullCache
from numba.core.extending import _Intrinsic, is_jitted
from numba.cpython.unsafe.numbers import trailing_zeros as trailing_zeros
from numba.misc.appdirs import AppDirs


def array_data(context: Any, builder: Any, array_type: Any, array: Any) -> Any:
    """In an intrinsic: the pointer to an array's first element."""
    return context.make_array(array_type)(context, builder, array).data


def element_type(context: Any, array_type: Any) -> Any:
    """In an intrinsic: the LLVM type of an array's elements."""
    return context.get_data_type(array_type.dtype)


def llvm_function(builder: Any, signature: Any, name: str) -> Any:
    """In an intrinsic: one of LLVM's own functions, declared once for each module."""
    return cgutils.get_or_insert_function(builder.module, signature, name)


def set_cache(kernel: Any, cache: NullCache) -> None:
    kernel._cache = cache


def user_cache_folder() -> str:
    return str(AppDirs(appname="numba", appauthor=False).user_cache_dir)


def processor_of(context: Any) -> Any:
    """The system, the processor and its features, for which a context compiles."""
    return context.codegen().magic_tuple()


def function_and_options(value: Any) -> tuple[Any, Any] | None:
    """The Python function behind a compiled one or an intrinsic, and how it is compiled."""
    if is_jitted(value):
        return value.py_func, value.targetoptions
    return (value._defn, None) if isinstance(value, _Intrinsic) else None


def compiled_to_bytes(compiled: Any) -> bytes | None:
    """None if the code holds addresses, which another process could not use."""
    return None if compiled.library.has_dynamic_globals else serialize.dumps(compiled._reduce())


def compiled_from_bytes(context: Any, data: bytes) -> Any:
    context.refresh()
    return compiler.CompileResult._rebuild(context, *pickle.loads(data))


@contextmanager
def on_first_compile(call: Callable[[], None]) -> Iterator[None]:
    """Within the block, call `call` once if a kernel is not in the cache and must be compiled."""
    with event.install_listener("numba:compile", _FirstCompile(call)):
        yield


class _FirstCompile(event.Listener):
    def __init__(self, call: Callable[[], None]) -> None:
        self._call = call
        self._called = False

    def on_start(self, _: Any) -> None:
        if not self._called:
            self._called = True
            self._call()

    def on_end(self, _: Any) -> None:
        pass
