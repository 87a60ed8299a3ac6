"""The charger in `charger/charger.js`."""

from tests.support.node import Script, node

VERSIONS = ["ocpp1.6", "ocpp2.0.1"]
CARD = "CARD-7731"


class Charger(Script):
    def profiles(self, purpose):
        bodies = [event["params"] for event in self.events("SetChargingProfile")]
        profiles = [body.get("csChargingProfiles") or body["chargingProfile"] for body in bodies]
        return [profile for profile in profiles if profile["chargingProfilePurpose"] == purpose]

    @property
    def amps(self):
        drawn = self.events("drawing")
        return drawn[-1]["amps"] if drawn else None


def ocpp_charger(version, port, identity, password, ca=None):
    options = {
        "endpoint": f"{'wss' if ca else 'ws'}://127.0.0.1:{port}/ocpp",
        "identity": identity,
        "protocols": [version],
        "password": password,
    } | ({"ca": ca} if ca else {})
    return node("charger.js", options, Charger)
