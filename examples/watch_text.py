"""Embed real text in a Beam pipeline, and report the day on which a new topic begins.

The text is the first sentences of the docstrings in Python's own library, dealt out over five days.
Those about turtle graphics come only on the last. It needs `pip install '.[text]'`, and the first
run fetches the model from Hugging Face.
"""

import ast
import random
import sysconfig
import tempfile
from datetime import UTC, datetime, timedelta
from pathlib import Path

import apache_beam as beam
from apache_beam.ml.transforms.base import MLTransform
from apache_beam.ml.transforms.embeddings.huggingface import SentenceTransformerEmbeddings

from pointsketch.sketches import Changes, KMeansSketch
from pointsketch.transforms import Compare, Sketches

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
LIBRARY = Path(sysconfig.get_path("stdlib"))
FIRST_DAY, DAY = datetime(2026, 3, 1, tzinfo=UTC), timedelta(days=1)
DAYS, ROWS_A_DAY, NEW_ROWS = 5, 400, 30


def sentences(paths: list[Path]) -> list[str]:
    """The distinct first lines of these files' functions' docstrings, shuffled."""
    nodes = (node for path in paths for node in ast.walk(ast.parse(path.read_bytes())))
    texts = (ast.get_docstring(node) for node in nodes if isinstance(node, ast.FunctionDef))
    lines = sorted({text.splitlines()[0] for text in texts if text})
    return random.Random(0).sample(lines, len(lines))


def messages() -> list[dict]:
    usual = sentences([path for path in LIBRARY.glob("*.py") if path.stem != "turtle"])
    days = [(at % DAYS, text) for at, text in enumerate(usual[: DAYS * ROWS_A_DAY])]
    days += [(DAYS - 1, text) for text in sentences([LIBRARY / "turtle.py"])[:NEW_ROWS]]
    # The model's output takes the place of its input, so it gets a copy of the text.
    return [{"day": day, "text": text, "embedding": text} for day, text in days]


def stamped(row: dict) -> beam.window.TimestampedValue:
    return beam.window.TimestampedValue(row, (FIRST_DAY + row["day"] * DAY).timestamp())


def report(found: Changes, window=beam.DoFn.WindowParam) -> None:
    day = window.start.to_utc_datetime().date()
    print(f"{day}: {found.count_after} rows{'' if found.changes else ', no changes'}")
    for change in found.changes:
        print(f"  {change.kind}, with about {change.size_after[0]:.0f} rows:")
        for row in change.rows:
            print(f"    {row['text']}")


def main() -> None:
    like = KMeansSketch(k=20, metric="cosine", columns=384).keeping(["text"])
    embed = SentenceTransformerEmbeddings(MODEL, columns=["embedding"])
    with tempfile.TemporaryDirectory() as folder, beam.Pipeline("FnApiRunner") as pipeline:
        _ = (
            pipeline
            | beam.Create(messages())
            | MLTransform(write_artifact_location=folder).with_transform(embed)
            | beam.Map(stamped)
            | beam.WindowInto(beam.window.FixedWindows(DAY.total_seconds()))
            | Sketches.Globally(like, columns=["embedding"])
            | Compare(7 * DAY)
            | beam.Map(report)
        )


if __name__ == "__main__":
    main()
