"""The decision core's reasons, as sentences. Each says only what the core has recorded."""

from regfleet.controllers.dispatch.explain import Why
from regfleet.models.market.offer import PriceTerms

OFFER_REASONS = {
    "": "",
    "fallback": "The solve failed, so this is the safe offer, which sells nothing.",
    "disqualified": "The rolling score was under the market's limit.",
    "paused": "An operator had paused selling.",
    "strategy": "The strategy sells no capacity.",
    "capped": "At the cap that an operator set.",
    "gate_closed": "Its last gate had already closed.",
    "no_devices": "No device that can be moved was expected.",
    "waiting": "The vehicles were waiting for a cheaper hour of their tariff.",
    "day_ahead": "Bound by the day-ahead figure.",
    "score_floor": "The predicted score was under the floor.",
    "below_minimum": "What could be sold was under the market's minimum or step.",
    "few_devices": "Fewer devices were expected than at the fleet's peak.",
    "no_room": "Little energy room was expected: devices are small, full, or must charge.",
    "no_pay": "Regulation was expected to pay nothing.",
    "wear": "The expected price was less than the wear of discharging.",
    "departures": "Many vehicles were expected to leave about then, and their charge comes first.",
    "baseline_high": "The plan charges hard here, which leaves little room to go higher.",
    "baseline_low": "The plan draws little here, which leaves little room to go lower.",
    "too_slow": "The other devices take commands too seldom to follow the signal.",
    "no_gain_score_low": "The solver found no gain in more, with recent scores under the floor.",
    "sold": "What was sold before leaves no room for more.",
    "unsure": "Less than the market's minimum was sure enough to be there, and worth selling.",
    "no_gain": "The solver found no gain in offering more.",
}

PRICE_CAUSES = {
    "wear": "wear",
    "energy": "losses and the bill",
    "drivers": "risk to drivers",
    "score": "risk to the score",
    "other_blocks": "pay given up in other blocks",
    "later_auction": "what the same room should earn in a later auction",
}

DEVICE_REASONS: dict[Why, str] = {
    "waiting": "It has not yet reported, or has not yet been given a setpoint.",
    "silent": "It has stopped reporting. It keeps its last setpoint until that lapses, and then"
    " takes its safe power.",
    "doubted": "Its listing or its readings are not believed, so it is left at its safe power.",
    "benched": "It did not follow its setpoints, so it is left at its safe power for a while.",
    "full": "It has stopped drawing by itself, and is left free to begin again.",
    "write_interval": "Its setpoint may not be changed again so soon.",
    "site_limit": "Its site's limit allows it no more.",
    "site_peak": "More would raise its site's peak for the month.",
    "charge_now": "It was told to charge now.",
    "floor": "It charges because it is under its lowest allowed energy.",
    "departure": "It charges now, since waiting could leave it short when it goes.",
    "kept_running": "It is kept charging, to spare it a pause or to keep it awake.",
    "enough": "It takes nothing, having reached its target or its ceiling.",
    "resting": "It may not start again, or reverse, so soon.",
    "paused": "It rests, since regulation is paused.",
    "dearer_later": "It charges now, since energy costs more later.",
    "cheaper_later": "It waits for cheaper energy.",
    "surplus": "It takes solar power that its site would otherwise export.",
    "not_needed": "It takes nothing, since the fleet's target does not need it.",
    "regulating": "This is its share of the fleet's regulation target.",
    "baseline": "This is its share of the energy that the fleet plans to draw.",
}


def why_price(price: float | None, costs: dict[str, float], terms: PriceTerms | None) -> str:
    """`costs` are shares, by cause."""
    if price is None:
        return "Self-scheduled."
    if terms is None:  # it was found at the broker
        return "No reason was recorded."
    largest = sorted(costs.items(), key=lambda item: -item[1])
    parts = ", ".join(f"{share:.0%} {PRICE_CAUSES.get(cause, cause)}" for cause, share in largest)
    said = [f"Its cost is {parts}." if parts else "It adds no cost."]
    if price >= terms.cap:
        said.append("The cap set the price.")
    elif price <= terms.floor:
        said += ["The floor set the price."] * (price > 0)
    elif not parts:
        said.append("It cannot be cheaper than the step before.")
    elif terms.margin:
        said.append(f"A margin of {100 * terms.margin:g}% is added.")
    return " ".join(said)
