"""Google's Pub/Sub test server on loopback, which `make build/pstest` builds."""

import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

from pointsketch.pipelines.config.live import Connecting
from pointsketch.pipelines.connectors import addresses
from pointsketch.pipelines.connectors.outgoing import Outgoing
from tests.support import ROOT

COMMAND = str(Path(sys.executable).with_name("pointsketch"))


@contextmanager
def pubsub_server():
    """While it runs, every client here or in a child process uses it, and seeks no credentials."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([ROOT / "build/pstest"], start_new_session=True, **pipes) as server:
        os.environ["PUBSUB_EMULATOR_HOST"] = server.stdout.readline().strip()
        try:
            yield
        finally:
            server.kill()


def channel(name):
    """Create a topic and a subscription to it, and return their addresses."""
    from google.cloud import pubsub

    topic, subscription = (
        f"projects/my-project/{kind}/{name}" for kind in ("topics", "subscriptions")
    )
    pubsub.PublisherClient().create_topic(name=topic)
    pubsub.SubscriberClient().create_subscription(
        name=subscription, topic=topic, ack_deadline_seconds=10
    )
    return f"pubsub://{topic}", f"pubsub://{subscription}"


def publish(topic, messages):
    """Publish (data, attributes) pairs, and count them."""
    return addresses.topic(topic, Connecting()).send(Outgoing(*each) for each in messages)


def drain(address):
    """The data of every message that is waiting in a subscription."""
    from google.cloud import pubsub

    client, name, found = pubsub.SubscriberClient(), address.removeprefix("pubsub://"), []
    while messages := client.pull(subscription=name, max_messages=1000).received_messages:
        client.acknowledge(subscription=name, ack_ids=[message.ack_id for message in messages])
        found += [message.message.data for message in messages]
    return found
