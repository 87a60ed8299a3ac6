import pytest

from tests.support.bench import NOON, Bench
from tests.support.depot import Depot, car
from tests.support.page import shared_store
from tests.support.portal import portal


@pytest.fixture
def depot():
    """Two cars that have time, and so wait."""
    cars = [car("x", NOON, need_kwh=11, driver="al"), car("y", NOON, need_kwh=5, driver="bo")]
    depot = Depot(Bench(shared_store(), practice=True), cars)
    depot.bench.award(0)
    assert depot.run(4)[-1] == 0
    return depot


@pytest.fixture
def rig(depot, tmp_path):
    with portal(depot, tmp_path) as served:
        yield served
