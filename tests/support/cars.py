"""Vehicles that tell neither their departure nor their need, on a `Bench`."""

from regfleet.daemon.web.api import Overview


def car(id_, arrival, **fields):
    ratings = {"max_charge_kw": 7, "max_discharge_kw": 0}
    return {"id": id_, "vehicle": True, "arrival": arrival} | ratings | fields


def draw(bench, minutes, power_kw):
    """Time passes, in which the cars of `homes` draw these powers whatever they are told."""
    for _ in range(round(minutes * 10)):
        bench.now += 4
        bench.send("gw/homes/telemetry", {"ids": list(power_kw), "power_kw": [*power_kw.values()]})
        bench.signal(0)


def list_cars(bench, *cars, **fields):
    bench.send("gw/homes/devices", {"devices": cars} | fields)
    bench.signal(0)


def plug_in_car(bench, id_, **fields):
    list_cars(bench, car(id_, bench.now) | fields)
    draw(bench, 0.2, {id_: 7})


def leave_short(bench, id_):
    """A car that has had nothing for an hour begins to charge, and is then unplugged."""
    plug_in_car(bench, id_, arrival=bench.now - 3600)
    list_cars(bench)


def overview(bench):
    aggregator = bench.daemon.aggregator
    return Overview.of(bench.daemon.status(), aggregator.market, aggregator.book)
