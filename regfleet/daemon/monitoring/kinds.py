"""Every kind of problem, with how grave it is and what to do. docs/runbook.md says more."""

from typing import Literal, NamedTuple

# A fault stops the daemon from doing its job. Something critical costs money or a fuse right now.
Severity = Literal["fault", "critical", "warning"]


class Kind(NamedTuple):
    severity: Severity
    remedy: str
    after_s: float = 0.0  # for which it must last, so that a passing moment is no problem
    retold: bool = False  # a change in its cause is worth another notification


KINDS = {
    # The daemon
    "loop_stalled": Kind("fault", "Keep the tick_failed lines of the log, and restart."),
    "setpoints_blocked": Kind(
        "fault", "Check the broker, the gateways, and that this login may write setpoints."
    ),
    "store_failing": Kind(
        "fault", "Free disk space or mend the store. If its file is gone, restore it and restart."
    ),
    "broker_lost": Kind("fault", "Check that the broker runs, and the login and certificates."),
    "subscription_refused": Kind(
        "critical", "Check the broker, and let this login read the topic.", 6
    ),
    "second_daemon": Kind("critical", "Stop one of them, or give each fleet its own prefix."),
    "store_reset": Kind(
        "critical", "Check state_dir, or else restore a backup, and have the awards sent again."
    ),
    "market_changed": Kind("critical", "If that was not meant, restart with the right --market."),
    "clock_jumped": Kind("warning", "Check the machine's clock, and what sets it."),
    "records_lost": Kind("warning", "Mend the store sooner. The accounts themselves are whole."),
    "state_damaged": Kind("warning", "Check the disk. The daemon learns this again by itself."),
    "messages_refused": Kind("warning", "Mend the sender. The log has message_rejected lines."),
    "job_failing": Kind("warning", "Mend the file, folder, key or store that is named."),
    "reload_refused": Kind("warning", "Mend what is named, and reload again."),
    "restart_needed": Kind("warning", "Restart the daemon, or put those back and reload."),
    "notification_failing": Kind(
        "warning", "Check that service, or mend its line in notify.urls_file and reload."
    ),
    # The market
    "paused": Kind("warning", "Run regfleet resume when its reason has passed.", retold=True),
    "link_lost": Kind("critical", "Check the link or the point that the bridge names.", 6),
    "no_prices": Kind(
        "critical",
        "Set prices.files, prices.folder, [dataminer] or [energinet]. To try things out, run with"
        " --practice.",
    ),
    "no_tariff": Kind(
        "critical",
        "Set tariff, or [tariffs] for each site's own. To try things out, run with --practice.",
    ),
    "prices_stopped": Kind("warning", "Check the feed, or put newer files into prices.folder."),
    "market_mismatch": Kind(
        "warning", "Ask the market what it buys now. Then change market, or mend the prices."
    ),
    "signal_silent": Kind("warning", "Bring the signal back before the block begins."),
    "signal_stale": Kind("critical", "Check the signal's publisher, its login and both clocks."),
    "not_following": Kind(
        "critical", "Look for lost devices, or have the market side publish a smaller award."
    ),
    "reserves_unavailable": Kind(
        "critical", "Tell the grid operator. If it is often, raise bidding.availability.", 10
    ),
    "score_low": Kind("critical", "Look for a shortfall, slow devices or a wrong sign or scale."),
    "disqualified": Kind("critical", "Requalify with the market, and set bidding.requalified_at."),
    "beyond_fleet": Kind(
        "critical", "Bring the devices back, or have the market side reduce the award.", 16
    ),
    "award_refused": Kind("critical", "Have the market side send it again, in the right form."),
    "award_missing": Kind(
        "warning",
        "Send the market's answer, also one of 0 kW, and check that this login may read awards.",
        30,
    ),
    "time_lost": Kind("critical", "Find why the daemon was down, and consider a standby."),
    "gate_missed": Kind("critical", "Tell the market side, and check what stands in its place."),
    "offer_unconfirmed": Kind(
        "critical", "Let this login both write and read the offer topics.", 10
    ),
    "solver_failing": Kind("warning", "Free some CPU or memory. It is tried again by itself."),
    "bid_fallback": Kind(
        "warning", "If it repeats, lower bidding.scenarios or raise bidding.time_limit_s."
    ),
    "bid_without_fleet": Kind("warning", "Bring the gateways back before the next gate."),
    # The fleet
    "site_over_limit": Kind(
        "critical",
        "Look for other load there, a device that ignores its setpoint, or a safe_kw too high.",
    ),
    "meter_silent": Kind("warning", "Check the meter, and that its gateway reports it.", 10),
    "simulator_left_out": Kind("warning", "Stop the simulator, or give it another --prefix."),
    "practice_fleet": Kind("warning", "Run with --practice, or connect real devices."),
    "list_refused": Kind("critical", "Mend the gateway's list, and publish it again."),
    "gateway_unlisted": Kind(
        "warning", "Check that it retains its list, and may write its devices topic.", 10
    ),
    "gateway_away": Kind("warning", "Start it again, unless it is meant to be gone.", 30),
    "gateway_unconfirmed": Kind("warning", "Check that it runs, and may read its setpoints.", 6),
    "readings_stale": Kind("warning", "Check the gateway's clock, and what delays its readings."),
    "device_fault": Kind("warning", "Mend what is named, at the device or in its settings."),
    "devices_silent": Kind("warning", "Check their gateway and its network.", 10),
    "devices_disobey": Kind("warning", "Check whether something else controls them."),
    "devices_doubted": Kind("warning", "Check their readings with regfleet check-device."),
    # Drivers
    "departure_at_risk": Kind(
        "warning", "Check the charger, the departure and the target, and tell the driver."
    ),
    "driver_left_short": Kind("warning", "Tell those drivers, and look for a pattern."),
    "drivers_over_risk": Kind(
        "warning", "Look for a pattern. If there is none, lower drivers.risk."
    ),
}
