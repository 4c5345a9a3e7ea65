"""Each private name of Beam's that we use is still there, and each workaround still bites."""

import copy
import inspect
import logging

from apache_beam.options.pipeline_options import PipelineOptions, StandardOptions
from apache_beam.runners.direct import direct_runner
from apache_beam.runners.portability.fn_api_runner import FnApiRunner, worker_handlers
from apache_beam.runners.worker import sdk_worker

from pointsketch.pipelines.runtime import beam_internals


def test_the_parser_knows_beams_options():
    parsed = beam_internals.option_parser().parse_args(["--direct_num_workers=3", "--streaming"])
    assert (parsed.direct_num_workers, parsed.streaming) == (3, True)


def test_beam_still_makes_each_view_anew():
    options = PipelineOptions([])
    assert options.view_as(StandardOptions) is not options.view_as(StandardOptions)


def test_a_kept_view_shares_its_options_values_and_not_a_copys():
    options = beam_internals.Options([])
    view = options.view_as(StandardOptions)
    copied = copy.deepcopy(options)
    copied.view_as(StandardOptions).runner = "Other"
    view.streaming = True
    assert options.view_as(StandardOptions) is view
    assert options.get_all_options(drop_default=True) == {"streaming": True}
    assert copied.get_all_options(drop_default=True) == {"runner": "Other"}


def test_the_local_engines_are_not_the_runner_that_downloads_prism():
    assert type(beam_internals.local_engine(streaming=False)) is FnApiRunner
    assert type(beam_internals.local_engine(streaming=True)) is not direct_runner.DirectRunner
    assert "Prism" in inspect.getsource(direct_runner.DirectRunner)


def test_the_flush_timer_is_still_set_by_the_constant_that_we_change():
    usual = worker_handlers.DATA_BUFFER_TIME_LIMIT_MS
    with beam_internals.mended_local_engine():
        with beam_internals.mended_local_engine():
            pass
        assert worker_handlers.DATA_BUFFER_TIME_LIMIT_MS == 0
    assert worker_handlers.DATA_BUFFER_TIME_LIMIT_MS == usual > 0
    assert not hasattr(sdk_worker, "print")
    source = inspect.getsource(worker_handlers)
    assert "\nDATA_BUFFER_TIME_LIMIT_MS = " in source
    assert "DATA_BUFFER_TIME_LIMIT_MS" in inspect.getsource(worker_handlers.GrpcServer)


def test_quiet_logs_leaves_the_callers_level_as_it_was():
    before = logging.getLogger().level
    with beam_internals.quiet_logs(logging.CRITICAL):
        assert not logging.getLogger("apache_beam.runners").isEnabledFor(logging.ERROR)
    assert logging.getLogger().level == before


def test_a_worker_still_prints_its_tracebacks_by_that_name():
    assert "print(traceback_string" in inspect.getsource(sdk_worker.SdkHarness._execute)
