"""Flags made from the models' fields, and Beam's own flags beside them."""

import argparse
import difflib
import re
import textwrap
from collections import defaultdict
from collections.abc import Collection, Container, Mapping, Sequence
from typing import Any, NoReturn

from pointsketch.pipelines.config.model import Model, flag
from pointsketch.pipelines.runtime import monitor
from pointsketch.sketches import InputError, Notice

_GIST_WIDTH = 75


class _ShortHelp(argparse.Action):
    def __call__(self, parser: Any, *_: Any, **__: Any) -> None:
        print(parser.format_short_help(), end="")
        parser.exit()


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(
            allow_abbrev=False, argument_default=argparse.SUPPRESS, add_help=False, **options
        )
        self.add_argument("-h", action=_ShortHelp, nargs=0, help="show the flags that most need")
        self.add_argument("--help", action="help", help="show every flag")
        self._common: Collection[str] = ()
        self._example = ""
        self._negative_number_matcher = re.compile(r"-\.?\d")  # so that --bounds -5:5 is a value

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")

    def add_model(
        self, model: type[Model], title: str | None = None, only: Container[str] | None = None
    ) -> None:
        """A flag for each field. Values stay text, for the model to check."""
        group = self.add_argument_group(title or model.__doc__)
        for name, field in model.model_fields.items():
            if only is None or name in only:
                style = {"metavar": field.title} if field.title else {"action": "store_true"}
                text = (field.description or "").replace("%", "%%") or argparse.SUPPRESS
                group.add_argument(flag(name), help=text, **style)  # type: ignore[arg-type]

    def shorten_help(self, common: Collection[str], example: str) -> None:
        """Have -h show only these flags and an example, on one screen."""
        self._common, self._example = common, example

    def format_short_help(self) -> str:
        if not self._common:
            return self.format_help()
        shown = [a for a in self._actions if a.dest in self._common or not a.option_strings]
        lines = [f"{self.format_usage().strip()}\n{self.description}\n"]
        for action in shown:
            name = " ".join(filter(None, [*action.option_strings, str(action.metavar or "")]))
            gist = str(action.help).replace("%%", "%").partition(";")[0]
            lines.append(f"  {name:<22} {textwrap.shorten(gist, _GIST_WIDTH, placeholder=' ...')}")
        return "\n".join(
            [*lines, f"\nexample: {self.prog} {self._example}", "--help lists every flag.\n"]
        )

    def add_json(self) -> None:
        self.add_argument(
            "--json", action="store_true", help="print JSON Lines in place of a table"
        )

    def describe_usage(self) -> None:
        """A usage line with the positional arguments alone, since the flags are many."""
        words = ["%(prog)s"]
        for action in self._actions:
            if not action.option_strings:
                words.append(f"{action.metavar}{'...' if action.nargs in ('+', '*') else ''}")
        self.usage = " ".join([*words, "[flags]"])

    def parse_with_beam(self, words: Sequence[str], beam: bool) -> dict[str, Any]:
        """Our own values by name and, if `beam`, those of Beam's options under "beam"."""
        self._warn_of_repeats(words)
        if not any(map(self._is_foreign, words)):
            return vars(self.parse_intermixed_args(words))
        from pointsketch.pipelines.runtime.beam_internals import option_parser  # slow to import

        actions = option_parser()._option_string_actions if beam else {}
        ours, theirs = self._sort_out(words, actions)
        try:
            parsed = vars(option_parser().parse_args(theirs))
        except argparse.ArgumentError as error:
            self.error(str(error))
        names = [actions[_name(word)].dest for word in words if self._is_foreign(word)]
        return vars(self.parse_intermixed_args(ours)) | {"beam": {n: parsed[n] for n in names}}

    def _warn_of_repeats(self, words: Sequence[str]) -> None:
        """The last value counts, so that a script can override a flag; but it may be a slip."""
        values = defaultdict[str, list[str]](list)
        for word, following in zip(words, [*words[1:], ""], strict=False):
            action = self._option_string_actions.get(name := _name(word))
            if action and action.nargs is None:
                values[name].append(following if name == word else word.partition("=")[2])
        for name, given in values.items():
            if len(set(given)) > 1:
                text = f"{name} is given {len(given)} times, and only the last value counts"
                remedy = "give it once, with commas between the values if it takes several"
                monitor.warn(Notice("repeated-flag", text, remedy, is_advice=True))

    def _is_foreign(self, word: str) -> bool:
        return word.startswith("--") and _name(word) not in (*self._option_string_actions, "--")

    def _sort_out(
        self, words: Sequence[str], actions: Mapping[str, argparse.Action]
    ) -> tuple[list[str], list[str]]:
        """Our words, and Beam's flags with their values."""
        ours, theirs = [], []
        rest = iter(words)
        for word in rest:
            name = _name(word)
            if not self._is_foreign(word):
                ours.append(word)
            elif name not in actions:
                close = difflib.get_close_matches(name, [*self._option_string_actions, *actions], 1)
                hint = f" (did you mean {close[0]}?)" if close else ""
                self.error(f"unknown flag {name}{hint}")
            elif name == word and actions[name].nargs != 0:
                theirs += [word, next(rest, "")]
            else:
                theirs.append(word)
        return ours, theirs


def _name(word: str) -> str:
    return word.partition("=")[0]
