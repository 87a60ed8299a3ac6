from regfleet.backoff import backoff_s


def test_it_doubles_to_the_longest_and_survives_months_of_failures():
    assert [backoff_s(n, 2, 10) for n in (0, 1, 2, 3, 4, 10**7)] == [2, 2, 4, 8, 10, 10]
