"""One gateway beside a `Bench`. It keeps the truth, and reports whatever it is made to."""

from tests.support.bench import Bench


def car(id_, now, **fields):
    """One that hides its state of charge."""
    ratings = {"max_charge_kw": 11, "max_discharge_kw": 0}
    return {"id": id_, "arrival": now, "departure": now + 8 * 3600, **ratings} | fields


class Depot:
    def __init__(self, bench, devices, name="g", energy_kwh=50.0, **listing):
        self.bench, self.name, self.listing = bench, name, listing
        self.held_kw, self.seq, self.reporting = {}, None, True
        self.draws = lambda id_, kw: kw
        self.tells = lambda readings: readings
        self.energy_kwh = {d["id"]: energy_kwh * ("capacity_kwh" in d) for d in devices}
        self.list(devices)
        self.report()

    def list(self, devices, retained=False):
        self.devices = devices
        self.bench.send(f"gw/{self.name}/devices", {"devices": devices} | self.listing, retained)

    @property
    def power_kw(self):
        def wanted_kw(device):
            safe_kw = device["max_charge_kw"] * ("departure" in device)
            held_kw = self.held_kw.get(device["id"])
            return safe_kw if held_kw is None else held_kw

        return {d["id"]: self.draws(d["id"], wanted_kw(d)) for d in self.devices}

    @property
    def total_kw(self):
        return sum(self.power_kw.values())

    def report(self):
        power_kw, sized = self.power_kw, ["capacity_kwh" in device for device in self.devices]
        energy = list(zip((self.energy_kwh[id_] for id_ in power_kw), sized, strict=True))
        readings = {
            "ts": self.bench.now,
            "seq": self.seq,
            "ids": list(power_kw),
            "power_kw": list(power_kw.values()),
            "energy_kwh": [kwh if shown else None for kwh, shown in energy],
            "delivered_kwh": [None if shown else kwh for kwh, shown in energy],
        }
        if self.reporting:
            self.bench.send(f"gw/{self.name}/telemetry", self.tells(readings))

    def answer(self):
        """After a tick."""
        for id_, power_kw in self.power_kw.items():
            self.energy_kwh[id_] += power_kw / 1800
        for order in self.bench.sent(f"gw/{self.name}/setpoints")[-1:]:
            self.held_kw |= zip(order["ids"], order["power_kw"], strict=True)
            self.seq = order["seq"]
        self.report()

    def run(self, seconds, value=0.0, *others):
        """Returns its true power at each tick."""
        totals_kw = []
        for _ in range(int(seconds // 2)):
            self.bench.signal(value(self.bench.now) if callable(value) else value)
            for depot in (self, *others):
                depot.answer()
            self.bench.daemon.beat()
            totals_kw.append(self.total_kw)
        return totals_kw

    def restart_daemon(self, store, down_s=4, *, cleanly=True, **options):
        if cleanly:
            self.bench.daemon.save()
        self.bench.flush()
        self.bench = Bench(store, self.bench.now + down_s, **options)
        self.list(self.devices, retained=True)
        self.report()
        return self.bench


def lying(column, change):
    """For `tells`: the last device's reading in that column is changed."""
    return lambda told: told | {column: [*told[column][:-1], change(told[column][-1])]}


def doubts(bench):
    return {d.id: d.doubt for d in bench.daemon.status().attention.devices if d.doubt}
