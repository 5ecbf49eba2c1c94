import pytest
from support import fixture, simulated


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
