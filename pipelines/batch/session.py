"""What all the pipelines of one command over files share."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import apache_beam as beam

from pointsketch.pipelines.batch.scratch import Scratch
from pointsketch.pipelines.connectors import addresses
from pointsketch.pipelines.connectors.files import InputFiles
from pointsketch.pipelines.planning.job import Job
from pointsketch.pipelines.results import delivery
from pointsketch.pipelines.runtime import monitor
from pointsketch.pipelines.runtime.runners import Runner
from pointsketch.transforms.rows import Tally


@dataclass(frozen=True)
class Session:
    job: Job
    inputs: InputFiles
    runner: Runner
    scratch: Scratch

    @classmethod
    @contextmanager
    def open(cls, job: Job, inputs: InputFiles) -> Iterator["Session"]:
        runner = Runner.choose(job.beam, job.runner_options, input_bytes=inputs.total_bytes)
        with Scratch.open(runner) as scratch:
            yield cls(job, inputs, runner, scratch)

    def collect(
        self, task: str, pipeline: beam.Pipeline, outputs: dict[str, beam.PCollection]
    ) -> dict[str, list[Any]]:
        """Run a pipeline, with a progress line, and return the elements of each output."""
        with monitor.watch(task):
            return self.scratch.collect(self.runner, pipeline, outputs)

    def finish_reading(self, tallies: Sequence[dict[str, Any]]) -> Tally:
        """Write the dead letters, tell the user about the rows, and add up stored tallies."""
        tally = Tally.total(map(Tally.restored, tallies))
        if self.job.dead_letter:
            letters = map(json.loads, self.scratch.lines("rejects"))
            addresses.sink(self.job.dead_letter, self.job).write(letters)
        delivery.tell_of_rows(tally, self.job.dead_letter)
        return tally
