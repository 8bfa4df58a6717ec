import json
import re
from pathlib import Path

import pytest
import yaml

from programs import DEPLOY, fetch, output

ALERTS = DEPLOY / "monitoring/alerts.yaml"
ALERT_TESTS = Path(__file__).with_name("alerts.test.yaml")
RULES = [rule for group in yaml.safe_load(ALERTS.read_text())["groups"] for rule in group["rules"]]
DASHBOARD = json.loads((DEPLOY / "monitoring/dashboard.json").read_text())
PANEL_QUERIES = [target["expr"] for panel in DASHBOARD["panels"] for target in panel["targets"]]
VARIABLE_QUERIES = [each["query"] for each in DASHBOARD["templating"]["list"][1:]]
# Prometheus adds these when it scrapes.
TARGET_LABELS = {"namespace", "job"}


@pytest.fixture(scope="module")
def series(admin_url):
    """The name and labels of all that a fresh sidecar reports."""
    lines = re.findall(r"^(\w+)(\{.*\})? ", fetch(f"{admin_url}/metrics"), re.MULTILINE)
    return [(name, dict(re.findall(r'(\w+)="(.*?)"', labels))) for name, labels in lines]


def unknown(query, series):
    """The metrics, labels and label values in `query` that are not among `series`."""
    selectors = re.findall(r"(clover_\w+)(\{.*?\})?", query)
    assert selectors
    wanted, known = set(), set(TARGET_LABELS)
    for name, matchers in selectors:
        wanted.add(name)
        for label, values in re.findall(r'(\w+)=~?"([^"]*)"', matchers):
            if label not in TARGET_LABELS:
                wanted.update(f"{label}={value}" for value in values.split("|"))
        for labels in (labels for each, labels in series if each == name):
            known.update([name, *labels], (f"{label}={value}" for label, value in labels.items()))
    for grouping in re.findall(r"by \((.*?)\)", query):
        wanted.update(grouping.split(", "))
    return wanted - known


def test_every_query_finds_its_series(series):
    for query in [rule["expr"] for rule in RULES] + PANEL_QUERIES + VARIABLE_QUERIES:
        assert not unknown(query, series), query


@pytest.mark.parametrize(
    ("query", "mistake"),
    [
        ("clover_sidecar_calls", "clover_sidecar_calls"),
        ('clover_sidecar_merchants{state=~"static|gone"}', "state=gone"),
        ("sum by (job, code) (clover_sidecar_calls_total)", "code"),
    ],
)
def test_a_mistaken_query_is_caught(query, mistake, series):
    assert unknown(query, series) == {mistake}


def test_the_dashboard_is_valid_promql(tmp_path):
    queries = [query.replace("$__rate_interval", "5m") for query in PANEL_QUERIES]
    rules = [{"record": f"panel:{index}", "expr": query} for index, query in enumerate(queries)]
    file = tmp_path / "rules.yaml"
    file.write_text(yaml.safe_dump({"groups": [{"name": "dashboard", "rules": rules}]}))
    output("promtool", "check", "rules", file)


def test_each_alert_fires_when_it_should_and_only_then():
    output("promtool", "test", "rules", ALERT_TESTS)
    for rule in RULES:
        assert f'alertname="{rule["alert"]}"' in ALERT_TESTS.read_text()
