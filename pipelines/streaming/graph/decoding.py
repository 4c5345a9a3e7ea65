"""Decoding a bundle's messages together, however few each of its elements holds."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.timestamp import Timestamp

from pointsketch.pipelines.connectors.messages import Messages, merged
from pointsketch.pipelines.planning.plan import Plan
from pointsketch.pipelines.runtime import metrics, monitor
from pointsketch.pipelines.streaming.core import caveats
from pointsketch.pipelines.streaming.core.decoding import Decoder
from pointsketch.pipelines.streaming.graph.panes import REJECTS
from pointsketch.transforms.rows import ID, Tally

WITH_IDS = "with_ids"

_BATCH_MESSAGES, _BATCH_BYTES = 20_000, 16_000_000


def tell_notices(tally: Tally) -> None:
    for notice in tally.notices:
        monitor.warn_once(notice)


class Decode(beam.DoFn):
    """Emits batches; to `WITH_IDS` if their rows have ids. Rejects and caveats go to `REJECTS`."""

    def __init__(self, plan: Plan) -> None:
        super().__init__()
        self._decoder = Decoder(plan)
        self._tally = Tally()

    def start_bundle(self) -> None:
        self._waiting = defaultdict[str, list[Messages]](list)
        self._count = self._bytes = 0

    def process(self, messages: Any) -> Iterator[Any]:
        self._waiting[messages.source].append(messages)
        self._count += len(messages)
        self._bytes += sum(map(len, filter(None, messages.data)))
        if self._count >= _BATCH_MESSAGES or self._bytes >= _BATCH_BYTES:
            yield from self.finish_bundle()

    def finish_bundle(self) -> Iterator[Any]:
        waiting = self._waiting
        self.start_bundle()
        for messages in map(Messages.concatenate, waiting.values()):
            first_stamp = Timestamp(micros=int(messages.stamps.min()))
            for tag, output in self._outputs(messages):
                timed = GlobalWindows.windowed_value(output, first_stamp)
                yield beam.pvalue.TaggedOutput(tag, timed) if tag else timed

    def _outputs(self, messages: Messages) -> Iterator[tuple[str | None, Any]]:
        rows = self._decoder.decode(messages)
        metrics.count(rows.tally)
        arisen = caveats.arising(self._tally, rows.tally, int(messages.stamps.max()))
        if news := merged(rows.caveats, arisen):
            yield REJECTS, news
        yield from ((REJECTS, reject) for reject in rows.rejects)
        if (batch := rows.batch) is not None:
            yield WITH_IDS if ID in batch.arrays else None, batch
