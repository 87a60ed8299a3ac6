"""Which gates are due, the forecast, the offer and the fallback."""
