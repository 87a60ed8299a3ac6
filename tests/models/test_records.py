import copy
import pickle

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from regfleet.models.fleet.devices import Devices
from regfleet.models.records import Vacancies


@settings(deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(0, 9), st.sets(st.integers(0, 20))), max_size=12))
def test_a_row_keeps_its_values_until_it_is_freed_and_the_lowest_is_taken_first(steps):
    table, held = Devices.blank(0), {}
    vacancies = Vacancies(table)
    for number, (count, freed) in enumerate(steps):
        rows = vacancies.take(count).tolist()
        assert rows == [row for row in range(200) if row not in held][:count]
        assert np.isnan(table.need_kwh[rows]).all()
        table.need_kwh[rows] = number
        held |= dict.fromkeys(rows, number)
        vacancies.free(np.array(sorted(freed & held.keys()), dtype=int))
        held = {row: value for row, value in held.items() if row not in freed}
        assert (len(table), vacancies.taken) == (max(held, default=-1) + 1, len(held))
        assert table.need_kwh[list(held)].tolist() == list(held.values())
        table, vacancies = copy.deepcopy((table, vacancies))


def test_a_table_reaches_another_process_whole():
    table = Devices.blank(3, site=[4, -1, 2**47], need_kwh=[1, np.nan, 3])
    np.testing.assert_equal(pickle.loads(pickle.dumps(table)).rows.tolist(), table.rows.tolist())
