"""Run the benchmarks named on the command line, or all of them, and print Markdown tables."""

import importlib
import sys

NAMES = [
    "updates",
    "readers",
    "race",
    "embeddings",
    "guides",
    "keys",
    "beam_rows",
    "rollups",
    "old_tables",
    "commands",
    "refresh",
    "answers",
    "accuracy",
    "growth",
    "sizes",
    "geometry",
    "equal_sizes",
    "samplers",
    "calibration",
    "changes",
    "topics",
    "watching",
    "improving",
    "streaming",
    "upserts",
]

if unknown := set(sys.argv[1:]) - set(NAMES):
    sys.exit(f"no benchmark {min(unknown)!r}; choose among {', '.join(NAMES)}")
for name in sys.argv[1:] or NAMES:
    print(f"\n## {name}", flush=True)
    importlib.import_module(f"benchmarks.{name}").main()
