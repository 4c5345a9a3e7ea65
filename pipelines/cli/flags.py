"""Flags made from the models' fields, and Beam's own flags beside them."""

import argparse
import difflib
import re
from collections.abc import Container, Sequence
from typing import Any, NoReturn

from pointsketch.pipelines.config.model import Model, flag
from pointsketch.sketches import InputError


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, argument_default=argparse.SUPPRESS, **options)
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

    def parse_with_beam(self, words: Sequence[str], beam: bool) -> dict[str, Any]:
        """Our own values by name and, if `beam`, those of Beam's options under "beam"."""
        ours, foreign = self._option_string_actions, list[str]()
        unknown = [
            word
            for word in words
            if word.startswith("--") and word.partition("=")[0] not in (*ours, "--")
        ]
        if not unknown:
            return vars(self.parse_intermixed_args(words))
        from pointsketch.pipelines.runners import option_parser  # Beam is slow to import

        theirs = option_parser()
        actions, mine, rest = theirs._option_string_actions if beam else {}, [], iter(words)
        for word in rest:
            name = word.partition("=")[0]
            if word not in unknown:
                mine.append(word)
            elif name in actions:
                foreign += (
                    [word, next(rest, "")] if name == word and actions[name].nargs != 0 else [word]
                )
            else:
                close = difflib.get_close_matches(name, [*ours, *actions], 1)
                self.error(
                    f"unknown flag {name}" + (f" (did you mean {close[0]}?)" if close else "")
                )
        try:
            parsed = vars(theirs.parse_args(foreign))
        except argparse.ArgumentError as error:
            self.error(str(error))
        named = {actions[word.partition("=")[0]].dest for word in unknown}
        return vars(self.parse_intermixed_args(mine)) | {
            "beam": {name: parsed[name] for name in named}
        }
