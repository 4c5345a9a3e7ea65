"""What a job writes, checked against what it reads before any work is done."""

import os
from collections.abc import Iterable

from pointsketch.pipelines.connectors import addresses, folders
from pointsketch.pipelines.connectors.base import Endpoint
from pointsketch.pipelines.connectors.checks import check_outputs
from pointsketch.pipelines.connectors.files import CentersFile, Document, Folder, RecordFile
from pointsketch.pipelines.planning import snapshots
from pointsketch.pipelines.planning.job import Job
from pointsketch.pipelines.storage import files
from pointsketch.pipelines.storage.table import specs
from pointsketch.sketches import InputError
from pointsketch.transforms.rows import Slot


def check_job_outputs(job: Job, inputs: Iterable[str]) -> None:
    """Refuse an output that cannot be written, or that would destroy data."""
    outputs: list[Endpoint] = [
        addresses.sink(address, job) for address in (job.output, job.dead_letter) if address
    ]
    outputs += [RecordFile(p.coreset_file) for p in job.problems if p.coreset_file]
    if job.save_sketch and has_one_sketch_file(job):
        outputs.append(Document(job.save_sketch, "sketch"))
    elif job.save_sketch:
        outputs.append(Folder(job.save_sketch))
    if job.sketch_table:
        outputs.append(Folder(job.sketch_table))
        _refuse_other_files(job.sketch_table)
    if job.centers:
        outputs.append(CentersFile(job.centers))
    if job.checkpoint:
        outputs.append(Document(job.checkpoint, "checkpoint"))
    # A job may add its snapshots to the folder that it starts from.
    start_file = job.start_from if os.path.isfile(job.start_from or "") else None
    others = job.job_file, job.like, job.guide, job.avro_schema, job.kafka_config, start_file
    # It may also add its results to those whose ids it goes on from, if it only appends.
    earlier_results = None if job.streaming else job.ids_from
    points = [path for problem in job.problems for path in problem.point_files.values()]
    check_outputs(outputs, [*inputs, *others, *points, earlier_results])
    for output in outputs:
        folders.check_outside(output.address, job.inputs)


def sketch_path(job: Job, name: str, slot: Slot, among: int) -> str | None:
    """Where one of a window's so many sketches is to be saved, if the job asks for that."""
    path = job.save_sketch
    if path and (among > 1 or not has_one_sketch_file(job)):
        return files.join(path, snapshots.name_of(name, slot))
    return path


def has_one_sketch_file(job: Job) -> bool:
    """Whether --save-sketch names the file itself, should the job have a single sketch."""
    return not (job.windowed or job.key_column or os.path.isdir(job.save_sketch or ""))


def _refuse_other_files(folder: str) -> None:
    if not specs.is_table(folder) and (others := files.inside(folder)):
        raise InputError(f"{folder} holds {others[0]}; give --sketch-table a folder of its own")
