"""The table of commands, and running one command line."""

import argparse
import signal
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from pointsketch import __version__
from pointsketch.pipelines.cli import diff, init, publish, results, saved, solve, tables
from pointsketch.pipelines.cli.flags import Parser
from pointsketch.pipelines.problems import PROBLEMS
from pointsketch.pipelines.runtime import monitor
from pointsketch.sketches import InputError
from pointsketch.sketches.toolkit import on_first_compile


@dataclass(frozen=True)
class Command:
    summary: str | None
    declare: Callable[[Parser], None]
    act: Callable[[dict[str, Any]], int | None]
    """It may give an exit status."""

    takes_beams_options: bool = False


def commands() -> dict[str, Command]:
    """One for each problem that is registered now, and the others."""
    table = {}
    for name, problem in PROBLEMS.items():
        declare = partial(solve.declare_problem, problem)
        table[name] = Command(problem.__doc__, declare, partial(solve.solve_problem, problem), True)
    return table | {
        "run": Command(solve.run.__doc__, solve.declare_run, solve.run, True),
        "merge": Command(saved.merge.__doc__, saved.declare_merge, saved.merge),
        "inspect": Command(saved.inspect.__doc__, saved.declare_inspect, saved.inspect),
        "compact": Command(tables.compact.__doc__, tables.declare_compact, tables.compact, True),
        "drop": Command(tables.drop.__doc__, tables.declare_drop, tables.drop, True),
        "diff": Command(diff.diff.__doc__, diff.declare_diff, diff.diff),
        "assign": Command(results.assign.__doc__, results.declare_assign, results.assign, True),
        "report": Command(results.report.__doc__, results.declare_report, results.report),
        "init": Command(init.init.__doc__, init.declare_init, init.init),
        "publish": Command(publish.publish.__doc__, publish.declare_publish, publish.publish),
    }


def execute(words: Sequence[str]) -> int:
    """Run one command line, and return its exit status."""
    try:
        if not words or words[0] not in commands():
            _overview().parse_args(words[:1])
        command = commands()[words[0]]
        values = parser_for(words[0]).parse_with_beam(words[1:], command.takes_beams_options)
        monitor.begin_job()
        with on_first_compile(_explain_the_wait):
            return command.act(values) or 0
    except InputError as error:
        monitor.tell(f"error: {error}")
        return 2
    except BrokenPipeError:  # whoever was reading the output has seen enough
        return 128 + signal.SIGPIPE
    except OSError as error:
        monitor.tell(
            f"error: {error.filename}: {error.strerror}" if error.filename else f"error: {error}"
        )
        return 2
    except KeyboardInterrupt:
        monitor.tell("interrupted")
        return 128 + signal.SIGINT


def parser_for(name: str) -> Parser:
    command = commands()[name]
    parser = Parser(prog=f"pointsketch {name}", description=command.summary)
    command.declare(parser)
    parser.describe_usage()
    return parser


def _overview() -> Parser:
    listing = "\n".join(f"  {name:<10}{command.summary}" for name, command in commands().items())
    parser = Parser(
        prog="pointsketch",
        description=f"Geometry over a stream of points that are inserted and deleted.\n\n{listing}",
        epilog="`pointsketch COMMAND --help` lists a command's flags.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("command", choices=commands(), metavar="COMMAND", help="one of the above")
    parser.add_argument("--version", action="version", version=__version__)
    return parser


def _explain_the_wait() -> None:
    monitor.tell("compiling kernels; they are cached, so later runs skip this")
