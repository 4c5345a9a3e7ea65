"""`make demo-pubsub`: replay the flights into a local Pub/Sub server while a job follows them."""

import shutil
import subprocess
import sys

from tests.services.pubsub_server import COMMAND, channel, pubsub_server
from tests.support import ROOT

if __name__ == "__main__":
    with pubsub_server():
        topic, _ = channel("flights")
        print("Four days of flights in 25 seconds. Each result is the sky at a window's end.")
        job = [COMMAND, "run", ROOT / "configs/live.toml", "--until-idle", "10s"]
        replay = [ROOT / "configs/flights.csv", "--output", topic, "--rate", "250"]
        with subprocess.Popen(job, stderr=subprocess.PIPE, text=True) as following:
            for line in following.stderr:  # a backlog would reach the job out of order
                sys.stderr.write(line)
                if "listening" in line:
                    break
            with subprocess.Popen([COMMAND, "publish", *replay, "--rows-per-message=100"]) as feed:
                shutil.copyfileobj(following.stderr, sys.stderr)
    raise SystemExit(following.returncode or feed.returncode)
