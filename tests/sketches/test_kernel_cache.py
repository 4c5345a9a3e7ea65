"""A kernel is compiled again when anything that it is made of has changed, and only then."""

import importlib
import os
import subprocess
import sys
from pathlib import Path

import numba
import pytest

SOURCES = {
    "limits": """
from typing import NamedTuple
import numpy as np

STEP = 1
TABLE = np.array([0, 10])
UNUSED = 5

class Pair(NamedTuple):
    first: int
    second: int
""",
    "helpers": """
from numba import types
from numba.extending import intrinsic
from pointsketch.sketches.base.jit import inline
from shop import limits

def _constant(value):
    @intrinsic
    def constant(_):
        return types.int64(), lambda context, *_: context.get_constant(types.int64, value)
    return constant

hundreds = _constant(100)

@inline
def stepped(value, times=1):
    return value + times * limits.STEP + limits.TABLE[1] + hundreds()
""",
    "kernels": """
from pointsketch.sketches.base.jit import kernel
from shop.helpers import stepped

@kernel
def answer(pair):
    return stepped(pair.first)
""",
}


@pytest.fixture
def release(tmp_path, monkeypatch):
    """Installs a small package over its last release. Gives its answer, and whether it compiled."""
    (tmp_path / "shop").mkdir()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))

    def run(old="", new=""):
        assert any(old in source for source in SOURCES.values())
        for name, source in SOURCES.items():
            (tmp_path / "shop" / f"{name}.py").write_text(source.replace(old, new))
        importlib.invalidate_caches()
        try:
            answer = importlib.import_module("shop.kernels").answer
            pair = sys.modules["shop.limits"].Pair(first=1000, second=2000)
            return answer(pair), bool(answer.stats.cache_misses)
        finally:
            for name in [name for name in sys.modules if name.partition(".")[0] == "shop"]:
                del sys.modules[name]

    return run


def test_a_change_in_another_file_reaches_the_kernel(release):
    assert release() == (1111, True)
    for old, new, answer in [
        ("STEP = 1", "STEP = 2", 1112),
        ("[0, 10]", "[0, 20]", 1121),
        ("_constant(100)", "_constant(200)", 1211),
        ("times=1", "times=3", 1113),
        ("value + times", "value - times", 1109),
        ("first: int\n    second: int", "second: int\n    first: int", 1111),
    ]:
        assert release(old, new) == (answer, True), new
    assert release() == (1111, False)


def test_other_changes_compile_nothing(release):
    release()
    assert release("UNUSED = 5", "UNUSED = 6") == (1111, False)
    assert release("@kernel", "# A remark.\n\n@kernel") == (1111, False)


def test_kernels_are_read_from_a_folder_that_takes_no_more(release, tmp_path, monkeypatch):
    release()
    write = Path.write_bytes

    def refusing(path, data):  # permissions would not stop root
        if path.is_relative_to(tmp_path / "shop"):
            raise PermissionError(path)
        return write(path, data)

    monkeypatch.setattr(Path, "write_bytes", refusing)
    assert release() == (1111, False)
    assert release("STEP = 1", "STEP = 2") == (1112, True)
    assert release("STEP = 1", "STEP = 2") == (1112, False)
    assert len(list((tmp_path / "home").rglob("*.nbc"))) == 1


def test_each_of_our_kernels_has_one_digest_in_every_process():
    code = """
import importlib, pkgutil, numba, pointsketch.sketches as sketches
from pointsketch.sketches.base.kernel_cache import source_digest
for found in pkgutil.walk_packages(sketches.__path__, "pointsketch.sketches."):
    if not found.name.endswith("estimator"):
        for value in vars(importlib.import_module(found.name)).values():
            if numba.extending.is_jitted(value):
                print(value.__name__, source_digest(value))
"""
    first, second = (
        subprocess.check_output(
            [sys.executable, "-c", code], env=os.environ | {"PYTHONHASHSEED": n}
        )
        for n in "12"
    )
    assert first.splitlines() == second.splitlines()
    assert len(first.splitlines()) > 100
