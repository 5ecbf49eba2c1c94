import gc

import compiled_queries
import pytest
from support import fixture, simulated

# As the command does: building queries makes many objects and little garbage.
gc.set_threshold(200_000)


def pytest_addoption(parser):
    parser.addoption("--uncached", action="store_true", help="compile every query afresh, as a user's run does")


def pytest_configure(config):
    if not config.getoption("uncached"):
        compiled_queries.remember()


@pytest.fixture
def lung():
    return fixture("lung")


@pytest.fixture
def pbc():
    return fixture("pbc_patients"), fixture("pbc_visits")


@pytest.fixture
def harsh():
    data = simulated("harsh", 1_500)
    return data["subjects"], {"visits": data["visits"], "visit_time": "at", "group": "arm", "at": [3, 5]}
