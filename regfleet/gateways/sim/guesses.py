"""What simulated drivers say at plug-in, if they are not all to be believed."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from regfleet.models.arrays import HOUR_S
from regfleet.models.fleet.sessions import Sessions


class _Habit(NamedTuple):
    share: float  # of the drivers
    departure_deviation_hours: float
    need_sigma: float  # of the logarithm of stated over true


# Round figures, fitted to no data. The last kind of driver says nothing.
_HABITS = (_Habit(0.5, 1 / 3, 0.15), _Habit(0.3, 1.5, 0.5), _Habit(0.2, np.nan, np.nan))


def guessed(sessions: Sessions, seed: int) -> Sessions:
    """A pattern's sessions, with each driver's guesses. A driver keeps one habit for good."""
    if not len(sessions):
        return sessions
    shares, deviation_hours, sigma = np.array(_HABITS).T
    driver = sessions.driver.astype(np.int64)
    habit = np.random.default_rng([seed, 4]).choice(len(shares), driver.max() + 1, p=shares)[driver]
    rng = np.random.default_rng([seed, 5, int(sessions.arrival[0])])
    late, over = rng.standard_normal((2, len(sessions)))
    return replace(
        sessions,
        stated_departure=sessions.departure + late * deviation_hours[habit] * HOUR_S,
        stated_kwh=sessions.energy_kwh * np.exp(over * sigma[habit]),
    )
