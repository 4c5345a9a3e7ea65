"""`make demo-pubsub`: replay the flights into a local Pub/Sub server while a job follows them."""

import subprocess

from tests.services.pubsub_server import COMMAND, channel, pubsub_server
from tests.support import ROOT

if __name__ == "__main__":
    with pubsub_server():
        topic, _ = channel("flights")
        print(
            "Four days of flights, replayed in 15 seconds. Each line is the sky at a window's end."
        )
        job = [COMMAND, "run", ROOT / "configs/live.toml", "--until-idle", "8s"]
        with subprocess.Popen(job) as following:
            replay = [ROOT / "configs/flights.csv", "--output", topic, "--rate", "450"]
            subprocess.run([COMMAND, "publish", *replay, "--rows-per-message", "50"], check=True)
    raise SystemExit(following.returncode)
