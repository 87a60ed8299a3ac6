"""The Prometheus files and the dashboard, against promtool and a real Prometheus."""

import contextlib
import json
import math
import re
from urllib.parse import urlencode

import pytest
import yaml

from regfleet.daemon.monitoring.kinds import KINDS
from regfleet.demo.broker import free_port
from tests.deploy.tools import DEPLOY, ROOT, passes, running, tool
from tests.support.peer import eventually
from tests.support.processes import COMMAND, get

CONFIG = DEPLOY / "prometheus/prometheus.yml"
UNIT_TESTS = ROOT / "tests/deploy/alerts.yml"
RULE_FILE = DEPLOY / "prometheus/alerts.yml"
RULES = yaml.safe_load(RULE_FILE.read_text())["groups"][0]["rules"]
ALERTS = [rule for rule in RULES if "alert" in rule]
RUNBOOK = (ROOT / "docs/runbook.md").read_text()
MAPPED = re.findall(r"^### ([a-z_]+)\n\n(Fault|Critical|Warning)\b", RUNBOOK, re.M)
GATEWAY_WARNINGS = ("state_not_saved", "state_unreadable")
OF_RESERVES = ("regfleet_frequency_hz{", "regfleet_reserve_kw{", "regfleet_available_ratio{")
DASHBOARD = json.loads((DEPLOY / "grafana/dashboards/regfleet.json").read_text())


def test_promtool_accepts_the_config_and_each_alert_fires_when_it_should():
    checked = passes(tool("promtool"), "check", "config", "--lint-fatal", CONFIG)
    assert f"{len(RULES)} rules found" in checked
    passes(tool("promtool"), "test", "rules", UNIT_TESTS)


def test_the_runbook_has_a_section_for_each_kind_and_alert_and_no_other():
    links = {rule["annotations"]["runbook"].removeprefix("docs/runbook.md#") for rule in ALERTS}
    wanted = {*KINDS, *links, *GATEWAY_WARNINGS} - {"{{ $labels.kind }}"}
    sections = [name.lower() for name in re.findall(r"^### (.+)", RUNBOOK, re.M)]
    assert sorted(sections) == sorted(wanted)
    assert set(re.findall(r"\]\(#(.+?)\)", RUNBOOK)) <= wanted
    assert re.findall(r"^\| `(Regfleet\w+)` \| ([^|]+) \|", RUNBOOK, re.M) == [
        (rule["alert"], rule["labels"]["severity"]) for rule in ALERTS
    ]
    assert {kind: severity.lower() for kind, severity in MAPPED} == {
        name: kind.severity for name, kind in KINDS.items()
    }


def test_each_kind_raises_the_alert_of_its_severity_and_no_other(tmp_path):
    series, firing = [], []
    for kind, severity in MAPPED:
        labels = f'job="regfleet", instance="{kind}", kind="{kind}", severity="{severity.lower()}"'
        series.append({"series": f"regfleet_problems{{{labels}}}", "values": "0 1x40"})
        routed = "warning" if severity == "Warning" else "critical"
        labels = f'alertname="Regfleet{severity}", kind="{kind}", severity="{routed}"'
        firing.append({"labels": f"{{{labels}}}", "value": 1})
    query = 'sum by (alertname, kind, severity) (ALERTS{alertstate="firing", kind!=""})'
    check = {"expr": query, "eval_time": "35m", "exp_samples": firing}
    test = {"interval": "1m", "input_series": series, "promql_expr_test": [check]}
    file = tmp_path / "kinds.yml"
    file.write_text(yaml.safe_dump({"rule_files": [str(RULE_FILE)], "tests": [test]}))
    passes(tool("promtool"), "test", "rules", file)


def test_each_alert_is_tested_both_firing_and_quiet():
    names = [rule["alert"] for rule in ALERTS]
    tested = {
        (re.search(r'alertname="(\w+)"', case["expr"])[1], bool(case["exp_samples"]))
        for test in yaml.safe_load(UNIT_TESTS.read_text())["tests"]
        for case in test["promql_expr_test"]
    }
    assert tested == {(name, firing) for name in names for firing in (True, False)}


def test_the_dashboard_uses_the_provisioned_source_and_no_panel_covers_another():
    provisioned = (DEPLOY / "grafana/provisioning/datasources/prometheus.yml").read_text()
    panels = DASHBOARD["panels"]
    sources = {panel["datasource"]["uid"] for panel in panels if panel["type"] != "row"}
    assert sources == {source["uid"] for source in yaml.safe_load(provisioned)["datasources"]}
    cells = [
        (box["x"] + x, box["y"] + y)
        for box in (panel["gridPos"] for panel in panels)
        for x in range(box["w"])
        for y in range(box["h"])
    ]
    assert len(cells) == len(set(cells))
    assert max(x for x, _ in cells) == 23


@contextlib.contextmanager
def scraped_demo(folder):
    """The ports of the demo, and of a Prometheus with the shipped job."""
    prometheus, demo_port, port = tool("prometheus"), free_port(), free_port()
    config = yaml.safe_load(CONFIG.read_text())
    config["global"]["scrape_interval"] = "1s"
    config["rule_files"] = [str(CONFIG.parent / name) for name in config["rule_files"]]
    config["scrape_configs"][0]["static_configs"] = [{"targets": [f"127.0.0.1:{demo_port}"]}]
    (folder / "prometheus.yml").write_text(yaml.safe_dump(config))
    demo = (
        "demo",
        "--ideal",
        "--knows",
        "all",
        "--devices",
        20,
        "--hours",
        1000,
        "--speed",
        1000,
        "--http-port",
        demo_port,
    )
    # Debian's build defaults to the system's own configuration and data.
    own = (f"--config.file={folder}/prometheus.yml", f"--storage.tsdb.path={folder}/data")
    with (
        running(prometheus, *own, f"--web.listen-address=127.0.0.1:{port}"),
        running(*COMMAND, *demo),
    ):
        eventually(lambda: get(port, "/-/ready")[0] == 200, "Prometheus")
        yield demo_port, port


@pytest.mark.timeout(600)
def test_every_query_returns_data_from_a_prometheus_that_scrapes_the_demo(tmp_path):
    promtool = tool("promtool")
    with scraped_demo(tmp_path) as (demo_port, port):

        def values(query):
            query = query.replace("$instance", f"127.0.0.1:{demo_port}")
            query = query.replace("$__rate_interval", "1m").replace("${currency}", "usd")
            code, text = get(port, f"/api/v1/query?{urlencode({'query': query})}")
            assert code == 200, f"{query}: {text}"
            return [float(series["value"][1]) for series in json.loads(text)["data"]["result"]]

        panels = [t["expr"] for panel in DASHBOARD["panels"] for t in panel.get("targets", ())]
        # An alert on a misspelt metric or label passes its unit test, and never fires.
        watched = {s for rule in RULES for s in re.findall(r"\w+\{[^}]*\}", rule["expr"])}
        assert len(panels) > len(DASHBOARD["panels"])
        assert len(watched) > len(RULES)
        for query in (*panels, *sorted(watched)):
            if query.startswith(OF_RESERVES):
                assert not any(map(math.isfinite, values(query)))
                continue
            eventually(lambda query=query: any(map(math.isfinite, values(query))), query)
        variable = DASHBOARD["templating"]["list"][1]
        selector = re.search(r"{.*}", variable["query"])[0].replace(
            "$instance", f"127.0.0.1:{demo_port}"
        )
        names = get(port, f"/api/v1/label/__name__/values?{urlencode({'match[]': selector})}")[1]
        assert [re.match(variable["regex"][1:-1], n)[1] for n in json.loads(names)["data"]] == [
            "usd"
        ]
        metrics = get(demo_port, "/metrics")[1]
    assert "regfleet_performance_score" in metrics
    passes(promtool, "check", "metrics", input=metrics)
