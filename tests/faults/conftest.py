"""One Postgres for the run, and a new database for each test."""

from contextlib import ExitStack

import pytest

from cluster import Cluster, Receiver
from rig.postgres import PgBouncer, Postgres, scratch


def pytest_addoption(parser):
    parser.addoption("--full", action="store_true", help="1,000 rounds of stops and 50 kills")


@pytest.fixture(scope="session")
def full(request):
    return request.config.getoption("--full")


@pytest.fixture(scope="session")
def folder():
    with scratch() as path:
        yield path


@pytest.fixture(scope="session")
def postgres(folder):
    with Postgres.create(folder / "postgres") as server:
        yield server


@pytest.fixture
def stack():
    with ExitStack() as exits:
        yield exits


@pytest.fixture
def direct(stack, folder, postgres):
    return Cluster(stack, folder, postgres, postgres.port)


@pytest.fixture(params=["direct", "pgbouncer"])
def cluster(request, stack, folder, postgres):
    """Runs the test twice: straight to Postgres, and through PgBouncer in transaction mode."""
    entrance = postgres
    if request.param == "pgbouncer":
        entrance = stack.enter_context(PgBouncer(folder, postgres))
    return Cluster(stack, folder, postgres, entrance.port)


@pytest.fixture
def receiver():
    with Receiver() as server:
        yield server
