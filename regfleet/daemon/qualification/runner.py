"""Plays a test wave to the fleet, in a market with a signal."""

import math

import structlog

from regfleet.daemon.host.config import Config
from regfleet.daemon.qualification.rig import live_rig
from regfleet.daemon.qualification.terms import TEST_S, Terms, Verdict, assignment, score_test
from regfleet.protocol import Response

log = structlog.get_logger()


async def run_qualification(config: Config, terms: Terms) -> Verdict:
    async with live_rig(config, terms, TEST_S) as rig:
        aggregator, control_loop, now = (
            rig.daemon.aggregator,
            rig.daemon.control_loop,
            rig.daemon.clock(),
        )
        market, period_s = aggregator.market, config.signal.period_s
        award, devices = (
            assignment(aggregator, terms, now),
            int(aggregator.fleet.following(now).sum()),
        )
        aggregator.award([award])
        log.info("test_started", devices=devices, capacity_kw=award.up_kw)

        # The fleet is brought to its baseline first, and watched for as long as a reply may take.
        before = [0.0] * math.ceil(config.control.settle_s / period_s)
        after = [0.0] * (math.ceil(market.score.latency_s / period_s) + 1)
        responses: list[Response] = []
        for step, value in enumerate([*before, *terms.wave.tolist(), *after]):
            control_loop.tick(await rig.reach(step * period_s), value)
            responses.append(control_loop.recent[-1])
        start = responses[len(before)].ts
        score = score_test(market, responses, start)
        overall = (score and score.over()) or 0.0
        return Verdict(
            passed=overall >= market.score.qualify_from,
            score=overall,
            score_parts=score.parts if score else {},
            qualify_from=market.score.qualify_from,
            market=market.name,
            start=start,
            capacity_kw=award.up_kw,
            baseline_kw=award.baseline_kw,
            minimum_kw=market.minimum_kw,
            devices=devices,
            rehearsal=terms.speed > 1,
        )
