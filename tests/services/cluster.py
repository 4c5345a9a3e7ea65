"""A Flink cluster, a Prism server, and a pool of Python worker processes, all on this machine."""

import os
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

import grpc
from apache_beam.portability.api import beam_fn_api_pb2, beam_fn_api_pb2_grpc

from tests.support import ROOT

HOST = "127.0.0.1"
COMMAND = str(Path(sys.executable).with_name("pointsketch"))

_WORKER = """
import sys
from apache_beam.runners.worker.sdk_worker import SdkHarness
SdkHarness(sys.argv[1], worker_id=sys.argv[2]).run()
"""
_OPENED = "lang", "util", "io", "net", "nio", "time", "util.concurrent", "util.concurrent.atomic"


class WorkerPool(beam_fn_api_pb2_grpc.BeamFnExternalWorkerPoolServicer):
    """Starts a process whenever the engine asks for a worker, in a folder far from the job's."""

    def __init__(self):
        self.processes, self.address = [], None

    def StartWorker(self, request, context):
        command = [sys.executable, "-c", _WORKER, request.control_endpoint.url, request.worker_id]
        self.processes.append(subprocess.Popen(command, cwd=os.sep, stderr=subprocess.DEVNULL))
        return beam_fn_api_pb2.StartWorkerResponse()

    def StopWorker(self, request, context):
        for process in self.processes:
            if process.args[-1] == request.worker_id:
                process.kill()
        return beam_fn_api_pb2.StopWorkerResponse()


@contextmanager
def worker_pool():
    pool, server = WorkerPool(), grpc.server(ThreadPoolExecutor())
    beam_fn_api_pb2_grpc.add_BeamFnExternalWorkerPoolServicer_to_server(pool, server)
    pool.address = f"{HOST}:{server.add_insecure_port(f'{HOST}:0')}"
    server.start()
    try:
        yield pool
    finally:
        server.stop(0)
        for process in pool.processes:
            process.kill()


def portable_flags(endpoint, pool):
    return [
        "--runner=PortableRunner",
        f"--job_endpoint={endpoint}",
        "--environment_type=EXTERNAL",
        f"--environment_config={pool.address}",
    ]


@contextmanager
def flink(folder):
    """A job manager, a task manager with two slots, and Beam's job server. Yields its address."""
    rpc, rest, job = _free_port(), _free_port(), _free_port()
    settings = {
        **dict.fromkeys(
            ["jobmanager.rpc.address", "jobmanager.bind-host", "rest.address", "rest.bind-address"],
            HOST,
        ),
        **dict.fromkeys(["taskmanager.host", "taskmanager.bind-host"], HOST),
        "jobmanager.rpc.port": rpc,
        "rest.port": rest,
        "io.tmp.dirs": folder,
        "taskmanager.numberOfTaskSlots": 2,
        "restart-strategy.type": "fixed-delay",
        "restart-strategy.fixed-delay.attempts": 2,
        "taskmanager.cpu.cores": 2,
        "taskmanager.network.sort-shuffle.min-buffers": 16,
        # Flink's start-up script would derive these from one total.
        "taskmanager.memory.task.heap.size": "1g",
        "taskmanager.memory.managed.size": "1g",
        **{
            f"taskmanager.memory.{part}": "256m"
            for part in (
                "network.min",
                "network.max",
                "jvm-overhead.min",
                "jvm-overhead.max",
                "jvm-metaspace.size",
            )
        },
        **{
            f"taskmanager.memory.{part}.size": "128m"
            for part in ("framework.heap", "framework.off-heap", "task.off-heap")
        },
    }
    (folder / "config.yaml").write_text(
        "".join(f"{key}: {value}\n" for key, value in settings.items())
    )
    opens = [f"--add-opens=java.base/java.{package}=ALL-UNNAMED" for package in _OPENED]
    java = ["java", "-XX:TieredStopAtLevel=1", *opens, "-cp", f"{ROOT}/build/flink/*"]
    manager = [
        *java,
        "org.apache.flink.runtime.entrypoint.StandaloneSessionClusterEntrypoint",
        "--configDir",
        folder,
    ]
    tasks = [
        *java,
        "org.apache.flink.runtime.taskexecutor.TaskManagerRunner",
        "--configDir",
        folder,
    ]
    server = [
        *java,
        "org.apache.beam.runners.flink.FlinkJobServerDriver",
        f"--flink-master={HOST}:{rest}",
    ]
    server += [
        f"--job-host={HOST}",
        f"--job-port={job}",
        "--artifact-port=0",
        "--expansion-port=0",
        f"--artifacts-dir={folder}",
    ]
    with ExitStack() as stack:
        for name, command, port in (
            ("manager", manager, rest),
            ("tasks", tasks, rest),
            ("server", server, job),
        ):
            stack.enter_context(_serving(command, port, folder / f"{name}.log"))
        yield f"{HOST}:{job}"


@contextmanager
def prism(folder):
    port = _free_port()
    with _serving(
        [ROOT / "build/prism", f"--job_port={port}", "--serve_http=false"],
        port,
        folder / "prism.log",
    ):
        yield f"{HOST}:{port}"


def _free_port():
    with socket.socket() as probe:
        probe.bind((HOST, 0))
        return probe.getsockname()[1]


@contextmanager
def _serving(command, port, log):
    with (
        open(log, "w") as output,
        subprocess.Popen(command, stdout=output, stderr=output) as process,
    ):
        try:
            deadline = time.monotonic() + 120
            while not _listens(port):
                assert process.poll() is None, log.read_text()
                assert time.monotonic() < deadline, log.read_text()
                time.sleep(0.2)
            yield
        finally:
            process.kill()


def _listens(port):
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0
