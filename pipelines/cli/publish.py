"""The command that replays files into a topic."""

from typing import Any

from pointsketch.pipelines.cli.flags import Parser
from pointsketch.pipelines.config.live import Connecting
from pointsketch.pipelines.config.model import Model, option
from pointsketch.pipelines.config.settings import ONLY_FOR_FILES, ReadingSettings
from pointsketch.pipelines.config.validation import validate
from pointsketch.pipelines.connectors import addresses
from pointsketch.pipelines.connectors.files import InputFiles
from pointsketch.pipelines.streaming.publish import replay


class _Pace(Model):
    """Messages"""

    rows_per_message: int = option(1000, "N", "default: 1000", ge=1)
    rate: float | None = option(None, "N", "rows a second; default: as fast as possible", gt=0)


class _Publishing(_Pace, ReadingSettings, Connecting):
    pass


def declare_publish(parser: Parser) -> None:
    parser.add_argument("inputs", nargs="+", metavar="INPUT", help="a file, folder or glob")
    parser.add_argument("--output", required=True, metavar="TOPIC", help="the topic's address")
    parser.add_model(_Pace)
    parser.add_model(Connecting)
    parser.add_model(ReadingSettings, only=("format", *ONLY_FOR_FILES))


def publish(values: dict[str, Any]) -> None:
    """replay files into a topic"""
    patterns = values.pop("inputs")
    address = values.pop("output")
    settings = validate(_Publishing, values)
    inputs = InputFiles.matching(patterns, settings)
    topic = addresses.topic(address, settings)
    replay(inputs, topic, settings, settings.rows_per_message, settings.rate)
