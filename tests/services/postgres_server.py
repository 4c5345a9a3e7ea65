"""A PostgreSQL server on loopback, with logical replication, from the programs on this machine."""

import shutil
import signal
import subprocess
from contextlib import contextmanager
from pathlib import Path

from tests.services.processes import HOST, PATIENCE, Server, free_port, run
from tests.support import ROOT

# The name of the superuser, who needs no password, and of the database.
USER = DATABASE = "postgres"

# PostgreSQL refuses to run as root, which CI is, and which anyone is in the tests' namespace. In a
# user namespace of its own it has another id, and still owns the caller's files.
_NOT_AS_ROOT = ["unshare", "--map-user=1", "--map-group=1"]


@contextmanager
def postgres(folder):
    """Yields a running `Database` with no tables, which keeps its data and log in the folder."""
    data = folder / "postgres"
    options = f"--username={USER}", "--auth=trust", "--encoding=UTF8", "--no-locale", "--no-sync"
    run([*_NOT_AS_ROOT, _program("initdb"), *options, data])
    with Database(data, folder / "postgres.log") as database:
        yield database


class Database(Server):
    """A server at `port`."""

    def __init__(self, data, log):
        self.port = free_port()
        self._login = [f"--host={HOST}", f"--port={self.port}", f"--username={USER}"]
        settings = {
            "listen_addresses": HOST,
            "port": self.port,
            "unix_socket_directories": "",
            "wal_level": "logical",
            "fsync": "off",
            "timezone": "UTC",
        }
        flags = [f"--{name}={value}" for name, value in settings.items()]
        super().__init__(
            [*_NOT_AS_ROOT, _program("postgres"), "-D", data, *flags], log, self._is_up
        )

    def sql(self, statements):
        """Run statements, each a transaction unless they say BEGIN. Returns their rows as text."""
        options = "--no-psqlrc", "--quiet", "--tuples-only", "--no-align", "--set=ON_ERROR_STOP=1"
        return run([_program("psql"), *self._login, *options, DATABASE], statements)

    def dump(self, table, path):
        """Write a table as CSV with a header, and return the path."""
        Path(path).write_text(self.sql(f"COPY {table} TO STDOUT (FORMAT csv, HEADER)"))
        return path

    def kill(self):
        """Stop at once. SIGKILL would leave the server's children and shared memory behind."""
        if self.is_running():
            self.process.send_signal(signal.SIGQUIT)
            self.process.wait(PATIENCE)

    def _is_up(self):
        probe = subprocess.run([_program("pg_isready"), "--quiet", *self._login], timeout=PATIENCE)
        return probe.returncode == 0


def _program(name):
    """From `make build/postgres`, which has pgvector, or else the machine's own.

    Debian keeps the server's programs off the PATH, in a folder for each version.
    """
    installed = sorted(Path("/usr/lib/postgresql").glob(f"*/bin/{name}"))
    installed += ROOT.glob(f"build/postgres/bin/{name}")
    found = installed[-1] if installed else shutil.which(name)
    assert found, f"PostgreSQL's {name} is not installed"
    return found
