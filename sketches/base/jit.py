"""The decorator that compiles every kernel."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from pointsketch.sketches.base.kernel_cache import KernelCache
from pointsketch.sketches.base.numba_internals import set_cache

F = TypeVar("F", bound=Callable[..., Any])


def _compile(function: F, **options: Any) -> F:
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    compiled = numba.njit(function, **options)
    set_cache(compiled, KernelCache(compiled))
    return cast(F, compiled)


def kernel(function: F) -> F:
    """Compile `function` on first use, cache it on disk, and release the GIL while it runs."""
    return _compile(function)


def float_kernel(function: F) -> F:
    """A kernel that may reorder floating-point sums. For solvers only, never for updates."""
    return _compile(function, fastmath={"reassoc", "contract", "nsz"})


def inline(function: F) -> F:
    """A helper that only kernels call. It has no Python entry point, which saves compile time."""
    return cast(F, numba.njit(function, error_model="numpy", no_cpython_wrapper=True,
                              no_cfunc_wrapper=True, forceinline=True))  # fmt: skip
