"""Each private name of numba's still does what the kernels rely on."""

import os
import subprocess
import sys

import numba
import numpy as np

from pointsketch.sketches.base.numba_internals import on_first_compile, trailing_zeros
from pointsketch.sketches.tables.simd import prefetch, transpose


def test_trailing_zeros_counts_them():
    count = numba.njit(lambda value: trailing_zeros(value))
    assert [count(value) for value in (1, 8, 3 << 40)] == [0, 3, 40]


def test_intrinsics_reach_an_arrays_elements_and_llvms_functions():
    @numba.njit
    def transposed(source, target):
        prefetch(target, 0)
        transpose(source, 8, 8, 8, target, 8)

    source, target = np.arange(64, dtype=np.uint32), np.zeros(64, np.uint32)
    transposed(source, target)
    assert (target.reshape(8, 8) == source.reshape(8, 8).T).all()


def test_compiling_is_announced_once():
    calls = []
    with on_first_compile(lambda: calls.append("compiling")):
        assert numba.njit(lambda: 1)() + numba.njit(lambda: 2)() == 3
    assert calls == ["compiling"]


def test_the_lanes_follow_the_features_that_cached_kernels_were_compiled_for():
    """A worker image states them, so that its kernels serve any host."""
    code = "from pointsketch.sketches.tables import simd; print(simd.PRODUCT_LANES)"
    others = {name: value for name, value in os.environ.items() if "NUMBA_CPU" not in name}
    for stated, lanes in [
        ({"NUMBA_CPU_FEATURES": "+avx,+avx2"}, 16),
        ({"NUMBA_CPU_FEATURES": "+avx2,+avx512bw"}, 64),
        ({"NUMBA_CPU_NAME": "generic"}, 16),
    ]:
        printed = subprocess.check_output([sys.executable, "-c", code], env=others | stated)
        assert int(printed) == lanes
