import pytest

from tests.services.processes import Server

# A server is shared by all the tests of a run. Its module is imported only if a test asks for it,
# since each environment has only some of the clients.


@pytest.fixture(scope="session")
def broker(tmp_path_factory):
    from tests.services.kafka_server import kafka

    with kafka(tmp_path_factory.mktemp("kafka")) as server:
        yield server


@pytest.fixture(scope="session")
def live_engine(tmp_path_factory):
    """A Flink cluster that restarts a job as often as the loss of a task manager can take."""
    from tests.services.flink_cluster import flink

    with flink(tmp_path_factory.mktemp("flink"), restarts=60) as running:
        yield running


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """Show the servers' logs with a failure, which pytest does not raise inside fixtures."""
    report = yield
    if report.failed:
        report.sections += [(server.log.name, server.log_tail()) for server in Server.in_use]
    return report
