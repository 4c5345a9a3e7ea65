"""Damaged rows and messages are accounted for, one way or the other, and never crash a reader."""

import json
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pointsketch.pipelines.formats.detection import naming, open_source
from pointsketch.pipelines.planning import job as jobs
from pointsketch.pipelines.planning.plan import plan_stream
from pointsketch.pipelines.streaming.core.decoding import Decoder
from pointsketch.sketches import InputError
from pointsketch.transforms.rows.decoder import decode
from tests.scripts import messages_of, sent

ROLES = {
    "columns": "x,y",
    "key_column": "key",
    "time_column": "t",
    "id_column": "id",
    "weight_column": "w",
}
ROW = {"x": 1, "y": 2.5, "key": "a", "t": "2024-01-01", "id": 7, "w": 2, "op": "+"}

values = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.text(max_size=5)
    | st.sampled_from([*ROW.values(), "\ud800", 2**64, "1,5"]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from([*ROW, "", "X"]), inner, max_size=3)
    ),
    max_leaves=4,
)
rows = st.dictionaries(st.sampled_from(list(ROW)), values, max_size=2).map(
    lambda changes: ROW | changes
)
envelopes = st.fixed_dictionaries(
    {"op": st.sampled_from("crudt") | values},
    optional=dict.fromkeys(["before", "after", "source"], rows | values),
)


def plan_for(**settings):
    live = {"inputs": ["pubsub://projects/p/subscriptions/s"], "window": "1h", "bounds": "0:9"}
    problems = [{"name": "kmeans", "k": 1}, {"name": "f2"}]
    return plan_stream(jobs.build(live | ROLES | settings, problems))


@pytest.mark.slow
@pytest.mark.parametrize("debezium", [False, True])
def test_a_bad_record_never_takes_its_neighbours_with_it(debezium, fuzz_rounds):
    plan = plan_for(**({"format": "debezium"} if debezium else {"op_column": "op"}))
    good = {"op": "c", "after": ROW} if debezium else ROW

    @settings(max_examples=10 * fuzz_rounds, derandomize=True, deadline=None, database=None)
    @given(st.lists((envelopes if debezium else rows) | values, min_size=1, max_size=3))
    def check(records):
        data = "\n".join(map(json.dumps, [good, *records])).encode()
        decoded = Decoder(plan).decode(messages_of([sent(0, data)]))
        seen = {
            *decoded.batch.rows.tolist(),
            *(json.loads(reject.to_json())["row"] for reject in decoded.rejects),
        }
        assert decoded.batch.rows[:1].tolist() == [1], decoded.rejects
        assert seen >= {row for row, record in enumerate(records, 2) if record is not None}

    check()


def test_a_damaged_csv_file_is_read_or_refused(tmp_path, fuzz_rounds):
    plan, random, outcomes = plan_for(op_column="op"), np.random.default_rng(0), Counter()
    clean = (",".join(ROW) + "\n" + (",".join(map(str, ROW.values())) + "\n") * 3).encode()
    for _ in range(10 * fuzz_rounds):
        data = bytearray(clean)
        for at in random.integers(0, len(clean), random.integers(1, 5)):
            data[at : at + random.integers(2)] = [random.choice(list(b'",;\r\n\t \0\xff\xc3.-9e['))]
        (path := tmp_path / "in.csv").write_bytes(data)
        try:
            with naming(str(path)):
                source = open_source(str(path), plan.job, plan.schema.wanted.names)
                for chunk in (
                    c
                    for split in source.splits(True)
                    for c in source.read(split, plan.schema.wanted)
                ):
                    assert len(chunk.rows) == len(chunk.table), data
                    decoded = decode(chunk, plan.schema, plan.job.spelling, plan.screen)
                    outcomes += decoded.tally.counts
        except InputError:
            outcomes["refused"] += 1
    assert (
        min(outcomes["refused"], outcomes["rejected"], outcomes["read"] - outcomes["rejected"]) > 0
    )
