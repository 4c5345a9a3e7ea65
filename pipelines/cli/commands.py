"""The table of commands, and running one command line."""

import argparse
import signal
from collections.abc import Callable, Sequence
from functools import partial
from importlib import metadata
from typing import Any

from numba.core import event

from pointsketch.pipelines import monitor
from pointsketch.pipelines.cli import live, results, saved, solve
from pointsketch.pipelines.cli.flags import Parser
from pointsketch.pipelines.problems import PROBLEMS
from pointsketch.sketches import InputError

_Command = tuple[str | None, Callable[[Parser], None], Callable[[dict[str, Any]], None]]

COMMANDS: dict[str, _Command] = {
    name: (
        problem.__doc__,
        partial(solve.declare_problem, problem),
        partial(solve.solve_problem, problem),
    )
    for name, problem in PROBLEMS.items()
} | {
    command.__name__: (command.__doc__, declare, command)
    for declare, command in [
        (solve.declare_run, solve.run),
        (saved.declare_merge, saved.merge),
        (saved.declare_inspect, saved.inspect),
        (results.declare_assign, results.assign),
        (results.declare_report, results.report),
        (live.declare_init, live.init),
        (live.declare_publish, live.publish),
    ]
}
_WITH_BEAM = {*PROBLEMS, "run", "assign"}


def execute(words: Sequence[str]) -> int:
    """Run one command line, and return its exit status."""
    try:
        if not words or words[0] not in COMMANDS:
            _overview().parse_args(words[:1])
        parser = parser_for(words[0])
        with event.install_listener("numba:compile", _CompileNote()):
            COMMANDS[words[0]][2](parser.parse_with_beam(words[1:], beam=words[0] in _WITH_BEAM))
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
    return 0


def parser_for(name: str) -> Parser:
    summary, declare, _ = COMMANDS[name]
    parser = Parser(prog=f"pointsketch {name}", description=summary)
    declare(parser)
    words = (action for action in parser._actions if not action.option_strings)
    parser.usage = " ".join(
        ["%(prog)s", *(f"{a.metavar}{'...' * (a.nargs in ('+', '*'))}" for a in words), "[flags]"]
    )
    return parser


def _overview() -> Parser:
    listing = "\n".join(f"  {name:<10}{summary}" for name, (summary, _, _) in COMMANDS.items())
    parser = Parser(
        prog="pointsketch",
        description=f"Geometry over a stream of points that are inserted and deleted.\n\n{listing}",
        epilog="`pointsketch COMMAND --help` lists a command's flags.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("command", choices=COMMANDS, metavar="COMMAND", help="one of the above")
    parser.add_argument("--version", action="version", version=metadata.version("pointsketch"))
    return parser


class _CompileNote(event.Listener):
    """Explains the wait, once, when a kernel is not yet in the cache."""

    _told = False

    def on_start(self, _: Any) -> None:
        if not self._told:
            self._told = True
            monitor.tell("compiling kernels; they are cached, so later runs skip this")

    def on_end(self, _: Any) -> None:
        pass
