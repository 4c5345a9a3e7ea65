"""The transforms that combine each key's and window's elements, as Beam's own combiners do."""

import copy
from dataclasses import replace
from typing import Any, Self

import apache_beam as beam
from apache_beam.transforms import trigger

from pointsketch.sketches import InputError, Sketch
from pointsketch.sketches.toolkit import whole
from pointsketch.transforms.combining import shuffle
from pointsketch.transforms.combining.accumulator import Total
from pointsketch.transforms.combining.bad_rows import without_bad_rows
from pointsketch.transforms.combining.bundles import sketch_bundles
from pointsketch.transforms.combining.first_pass import completed_template, planned_template
from pointsketch.transforms.combining.fns import sketch_of
from pointsketch.transforms.combining.later_passes import LaterPass
from pointsketch.transforms.combining.learning import learnt_template
from pointsketch.transforms.combining.recipe import Recipe
from pointsketch.transforms.combining.shuffle import Route
from pointsketch.transforms.combining.template import Unplanned
from pointsketch.transforms.hints import K, Pair
from pointsketch.transforms.results.origins import with_spreads
from pointsketch.transforms.windowing import MakesPanes


class Merge(beam.PTransform):
    """A transform that shuffles sketches and adds them up."""

    _route = Route()

    def with_fanout(self, fanout: int) -> Self:
        """Merge each key's sketches in several parts first, for keys with many bundles.

        Args:
            fanout: The number of parts.

        Returns:
            This transform.

        Raises:
            InputError: `fanout` is not a whole number from 1 to 100,000.

        Example:
            >>> from pointsketch.transforms import F2
            >>> F2.PerKey().with_fanout(32).display_data()["fanout"]
            32
        """
        self._route = replace(self._route, fanout=whole("fanout", fanout, 1, 100_000))
        return self

    def with_spill(self, folder: str | None) -> Self:
        """Shuffle each large sketch as the name of a file in `folder`, which the caller deletes.

        This is for the local runner, which holds several copies of a whole shuffle in memory.

        Args:
            folder: A folder that all the workers can reach, or None to shuffle the bytes.

        Example:
            >>> from pointsketch.sketches import F2Sketch
            >>> from pointsketch.transforms import Sketches
            >>> transform = Sketches.PerKey(F2Sketch()).with_spill("scratch/parts")
        """
        self._route = replace(self._route, spill=folder)
        return self

    def default_label(self) -> str:
        return type(self).__qualname__


class Combine(Merge, MakesPanes):
    """What `Globally` and `PerKey` share."""

    _sets_bad_rows_aside = False

    def __init__(self, like: Any, query: str | None, **arguments: Any) -> None:
        self._recipe = Recipe.of(like, query, arguments)
        self._fn = self._recipe.fn()
        super().__init__()

    def with_exception_handling(self) -> Self:
        """Set bad rows aside, and go on with the others.

        Returns:
            A transform that gives two PCollections: the usual one, and a `BadRow` for each row
            that was left out.

        Example:
            >>> from pointsketch.sketches import Grid
            >>> from pointsketch.transforms import KMeans
            >>> with beam.Pipeline("FnApiRunner") as pipeline:
            ...     rows = pipeline | beam.Create([{"x": 1}, {"x": 50}])
            ...     results, bad = rows | KMeans.Globally(Grid(0, 9), k=1).with_exception_handling()
            ...     _ = bad | beam.Map(print)
            BadRow(row={'x': 50}, reason='column 0: 50 is outside the bounds 0:9')
        """
        return self._with(_sets_bad_rows_aside=True)

    def display_data(self) -> dict[str, Any]:
        return {"combine_fn": self._fn, "fanout": self._route.fanout}

    def _with(self, **changes: Any) -> Self:
        changed = copy.copy(self)
        for name, value in changes.items():
            setattr(changed, name, value)
        return changed

    def _template(self, pairs: Any, grows: bool, foresees: bool) -> Any:
        """The template, or a side input with the one that first passes make."""
        recipe = self._recipe
        like, fields = recipe.like, recipe.fields
        if isinstance(like, Unplanned):
            return planned_template(pairs, like, fields)
        learnt = learnt_template(pairs, like, fields, recipe.learns) if recipe.learns else None
        if recipe.learns or (grows and pairs.is_bounded and fires_once(pairs.windowing)):
            return completed_template(pairs, like, learnt, fields, foresees, bool(recipe.passes))
        return like

    def _per_key(self, pairs: Any, keyed: bool, second: Any = None) -> tuple[Any, Any]:
        """The outputs, and the bad rows if they are set aside.

        Later passes read `second` if it is given, and otherwise the same pairs again.
        """
        recipe, windowing = self._recipe, pairs.windowing
        if type(pairs.pipeline.runner).__name__ == "DaskRunner" and not windowing.is_default():
            raise InputError("DaskRunner ignores windows, and would merge them all into one")
        if recipe.passes and not (pairs.is_bounded and (second or pairs).is_bounded):
            raise InputError(
                "the second pass starts when the first has ended, which an unbounded source "
                "never does"
            )
        is_global = isinstance(windowing.windowfn, beam.window.GlobalWindows)
        grows = recipe.lets_totals_grow(is_global)
        template = self._template(pairs, grows, foresees=grows and is_global and not keyed)
        bad = None
        if self._sets_bad_rows_aside:
            pairs, bad = without_bad_rows(pairs, recipe.fields, template, keyed, "SetAside")
        if self._sets_bad_rows_aside and second is not None:
            second, more = without_bad_rows(second, recipe.fields, template, keyed, "SetMoreAside")
            bad = (bad, more) | "BadRows" >> beam.Flatten()
        if not fires_once(windowing):
            return self._as_beam_combines(pairs), bad
        may_be_late = not pairs.is_bounded and windowing.allowed_lateness > 0
        route = replace(self._route, grows=grows, may_be_late=may_be_late)
        parts = pairs | "Bundles" >> sketch_bundles(windowing, recipe.fields, route, template, None)
        totals = shuffle.add_up(parts, recipe.fields, route, template, None)
        if recipe.passes:
            totals = self._later_passes(totals, pairs if second is None else second, template)
        if recipe.query is None:
            return sketches_of(totals), bad
        extract = beam.ParDo(_Extract(recipe, not is_global)).with_input_types(Pair[K, Any])
        result_type = self._fn.get_type_hints().simple_output_type("")
        return totals | "Extract" >> extract.with_output_types(Pair[K, result_type]), bad

    def _as_beam_combines(self, pairs: beam.PCollection) -> beam.PCollection:
        """Sessions and triggers need to see each element, so they get Beam's own lifting."""
        needs = {
            "fanout needs": self._route.fanout > 1,
            "several passes need": self._recipe.passes,
            "finding a grid needs": isinstance(self._recipe.like, Unplanned),
        }
        for what in filter(needs.get, needs):
            raise InputError(f"{what} the default trigger, and windows that do not merge")
        return pairs | beam.CombinePerKey(self._fn)

    def _later_passes(self, totals: Any, pairs: Any, template: Any) -> beam.PCollection:
        passes = self._recipe.passes
        assert passes is not None
        for number in range(1, passes.count + 1):
            later = LaterPass(passes, self._recipe.fields, self._route, template)
            totals = (totals, pairs) | f"Pass{number + 1}" >> later
        return totals


class PerKey(Combine):
    """(key, element) pairs to one (key, output) pair for each key and window.

    A lifted `CombinePerKey` holds up to 100,000 accumulators with no limit in bytes, so the
    lifting is done here instead.
    """

    def expand(self, pairs: Any) -> Any:
        first, second = pairs if isinstance(pairs, tuple) else (pairs, None)
        outputs, bad = self._per_key(first, True, second)
        return outputs if bad is None else (outputs, bad)


class Globally(Combine):
    """Elements to one output for each window. The global window has one even if it is empty."""

    _has_default = True
    _as_view = False

    def without_defaults(self) -> Self:
        """Emit nothing for an empty input, as on Beam's `CombineGlobally`.

        Returns:
            Such a transform.

        Example:
            >>> from pointsketch.transforms import F2
            >>> with beam.Pipeline("FnApiRunner") as pipeline:
            ...     nothing = pipeline | beam.Create([])
            ...     _ = nothing | "With" >> F2.Globally() | beam.Map(lambda r: print(r.status))
            ...     _ = nothing | "Without" >> F2.Globally().without_defaults() | beam.Map(print)
            empty
        """
        return self._with(_has_default=False)

    def as_singleton_view(self) -> Self:
        """Give the output as a side input, as on Beam's `CombineGlobally`.

        Returns:
            Such a transform. A window with no rows gets the output of an empty sketch.

        Example:
            >>> from pointsketch.transforms import F2
            >>> with beam.Pipeline("FnApiRunner") as pipeline:
            ...     items = pipeline | beam.Create(["a"])
            ...     view = items | F2.Globally().as_singleton_view()
            ...     _ = items | beam.Map(lambda item, result: print(item, result.estimate), view)
            a 1.0
        """
        return self._with(_as_view=True)

    def expand(self, elements: Any) -> Any:
        first, second = elements if isinstance(elements, tuple) else (elements, None)
        if second is not None:
            second = second | "KeySecond" >> beam.WithKeys(0)
        outputs, bad = self._per_key(first | "Key" >> beam.WithKeys(0), False, second)
        outputs = outputs | "Unkey" >> beam.Values()
        if self._as_view and self._has_default:
            outputs = beam.pvalue.AsSingleton(outputs, default_value=self._default())
        elif self._as_view:
            outputs = beam.pvalue.AsSingleton(outputs)
        elif self._has_default and first.windowing.is_default() and first.is_bounded:
            nothing = first.pipeline | "Nothing" >> beam.Create([None])
            either = beam.Map(_or_default, beam.pvalue.AsList(outputs), self._default())
            outputs = nothing | "Default" >> either.with_output_types(outputs.element_type)
        return outputs if bad is None else (outputs, bad)

    def _default(self) -> Any:
        return self._fn.extract_output(self._fn.create_accumulator())


def fires_once(windowing: Any) -> bool:
    """Whether each element's window is known at once, and it is in just one pane of it."""
    discarding = windowing.accumulation_mode == trigger.AccumulationMode.DISCARDING
    default = windowing.triggerfn == trigger.DefaultTrigger()
    return bool(discarding and default and not windowing.windowfn.is_merging())


def sketches_of(totals: beam.PCollection) -> beam.PCollection:
    return totals | "Sketch" >> beam.Map(_sketch)


class _Extract(beam.DoFn):
    def __init__(self, recipe: Recipe, is_windowed: bool) -> None:
        super().__init__()
        query, arguments = str(recipe.query), recipe.arguments
        self._query = recipe.passes.query if recipe.passes else query
        self._arguments = {} if recipe.passes else arguments
        self._is_windowed = is_windowed

    def process(self, pair: tuple[Any, Total]) -> list[Any]:
        key, total = pair
        result = total.answer(self._query, self._arguments)
        return [(key, with_spreads(result, total.sketch) if self._is_windowed else result)]


@beam.typehints.with_input_types(Pair[K, Any])
@beam.typehints.with_output_types(Pair[K, Sketch])
def _sketch(pair: tuple[Any, Any]) -> tuple[Any, Any]:
    return pair[0], sketch_of(pair[1])


def _or_default(_: None, outputs: list[Any], default: Any) -> Any:
    return outputs[0] if outputs else default
