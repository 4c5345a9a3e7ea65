"""Damaged and hostile sketch files."""

import contextlib
import json
import pickle
from dataclasses import replace

import numpy as np
import pytest

from pointsketch.sketches import CoresetSketch, F2Sketch, InputError, Sketch
from pointsketch.sketches.core import container
from tests.sketches.kinds import KINDS

GOOD = KINDS[0].filled(range(3000)).to_bytes()
BALLS = next(kind for kind in KINDS if kind.name == "facility-balls").make().to_bytes()
HOSTILE_VALUES = [
    0,
    -1,
    1,
    3,
    31,
    65,
    2**31,
    2**70,
    1e300,
    0.5,
    float("nan"),
    "x",
    None,
    [],
    {},
    True,
]


def with_spec(data, change):
    contents = container.decode(data)
    spec = json.loads(contents.spec)
    change(spec)
    return container.encode(replace(contents, spec=json.dumps(spec)))


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "not a pointsketch file"),
        (pickle.dumps([1]), "not a pointsketch file"),
        (GOOD[:5], "truncated"),
        (GOOD[:-1], "truncated"),
        (GOOD + b"\0", "corrupt"),
        (GOOD[:5000] + bytes([GOOD[5000] ^ 1]) + GOOD[5001:], "checksum"),
        (GOOD[:8] + b"\x02" + GOOD[9:], "version 2.*upgrade"),
        (container.encode(replace(container.decode(GOOD), kind="future")), "unknown kind"),
        (
            with_spec(
                GOOD,
                lambda spec: spec["sampler"].update(
                    spread=256, groups=[2**28] * len(spec["sampler"]["groups"])
                ),
            ),
            "would take more",
        ),
        (with_spec(GOOD, lambda spec: spec.update(recovery_buckets=2**20)), "too short"),
        (with_spec(BALLS, lambda spec: spec["probes"][9].update(chance=31)), "chance"),
        (with_spec(GOOD, lambda spec: spec.update(more=1)), "spec is invalid"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_gets_its_cause(data, cause, tmp_path):
    (tmp_path / "a.sketch").write_bytes(data)
    with pytest.raises(InputError, match=f"a.sketch: .*{cause}"):
        Sketch.load(tmp_path / "a.sketch")


def test_a_class_loads_only_its_own_kind():
    assert CoresetSketch.from_bytes(GOOD).count == 3000
    with pytest.raises(InputError, match="CoresetSketch, not a F2Sketch"):
        F2Sketch.from_bytes(GOOD)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "a.sketch"
    path.write_bytes(GOOD)
    with contextlib.suppress(OSError), container.atomic_writer(path) as file:
        file.write(b"half")
        raise OSError
    assert [(file.name, file.read_bytes()) for file in tmp_path.iterdir()] == [("a.sketch", GOOD)]


def mutated(data, random):
    """The file with one thing changed, and a checksum that matches again."""
    contents = container.decode(data)
    if random.random() < 0.05:
        return container.encode(replace(contents, count=int(random.choice([0, -1, 7, 2**62]))))
    if random.random() < 0.35:
        name = random.choice(list(contents.sections))
        section = bytearray(contents.sections[name])
        section[int(len(section) * random.random() ** 3)] = random.integers(256)
        kept = len(section) - int(random.random() < 0.2)
        return container.encode(
            replace(contents, sections={**contents.sections, name: section[:kept]})
        )

    def change(node):
        key = random.choice(list(node)) if isinstance(node, dict) else random.integers(len(node))
        if isinstance(node[key], dict | list) and node[key] and random.random() < 0.9:
            change(node[key])
        else:
            node[key] = HOSTILE_VALUES[random.integers(len(HOSTILE_VALUES))]

    return with_spec(data, change)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("many", [False, True])
@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.name)
def test_a_fuzzed_file_is_refused_or_works(kind, many, fuzz_rounds):
    size = kind.many if many else 30
    data, random, refused = kind.filled(range(size)).to_bytes(), np.random.default_rng(size), 0
    for _ in range(fuzz_rounds):
        try:
            sketch = Sketch.from_bytes(mutated(data, random))
        except InputError:
            refused += 1
        else:
            assert kind.ask(sketch).status
            assert (sketch + sketch).count == 2 * sketch.count
    assert refused
