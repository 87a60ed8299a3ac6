"""Prints a day of generated RegA-like signal, as CSV for `regfleet replay`."""

from regfleet.models.market.generator import generate_signal

# Not seed 0, which the daemon's built-in statistics come from.
signal = generate_signal("rega", hours=24, seed=1)
print("time,signal")
for ts, value in zip(signal.ts, signal.value, strict=True):
    print(f"{ts:.0f},{value:.5f}")
