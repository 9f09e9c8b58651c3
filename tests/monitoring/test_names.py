"""Prometheus answers a misspelt name with silence, so the names are held to the product's."""

import json
import re
from collections import defaultdict
from typing import get_args

from prometheus_client import REGISTRY
from prometheus_client.metrics import MetricWrapperBase

from paystream import metrics
from paystream.effects.model import Outcome
from paystream.status import backlog
from tests.support.monitoring import ALERTS, QUERIES, ROOT, RULES, promtool

USES = [(rule["expr"], rule.get("annotations", {}).get("summary", "")) for rule in RULES] + [
    (query["expr"], query["legendFormat"]) for query in QUERIES
]
"""Each expression, with the text that shows its labels."""

METRIC = re.compile(r"\b(?:paystream[_:][\w:]+|process_\w+|up\b)")
SAMPLES = {"counter": {"_total": []}, "gauge": {"": []}, "histogram": {"_bucket": ["le"]}}


def labels_by_metric():
    scraped = {"job", "instance"}
    known = {"up": scraped}
    for family in REGISTRY.collect():
        known |= {sample.name: scraped | set(sample.labels) for sample in family.samples}
    for metric in vars(metrics).values():  # a labelled metric has no sample until it is used
        if isinstance(metric, MetricWrapperBase):
            [family] = metric.describe()
            for suffix, more in SAMPLES[family.type].items():
                known[family.name + suffix] = {*scraped, *metric._labelnames, *more}
    for rule in RULES:
        if "record" in rule:
            known[rule["record"]] = set(grouped_by(rule["expr"]))
    return known


def grouped_by(expression):
    return re.findall(r"\w+", " ".join(re.findall(r"\b(?:by|on) \((.*?)\)", expression)))


def matchers(expression):
    """The metric, label and value of each."""
    for metric, inside in re.findall(r"([\w:]+)\{(.*?)\}", expression, re.S):
        for label, values in re.findall(r'(\w+)[=!~]+"(.*?)"', inside):
            yield from ((metric, label, value) for value in values.split("|"))


def test_every_metric_and_label_exists():
    known = labels_by_metric()
    for expression, text in USES:
        named = set(METRIC.findall(expression))
        assert named and named <= set(known), expression
        shown = re.findall(r"\{\{(?: \$labels\.)?(\w+)", text)
        for metric in named:
            assert {*grouped_by(expression), *shown} <= known[metric], expression
        assert all(label in known[metric] for metric, label, _ in matchers(expression)), expression


async def test_every_label_value_is_one_that_the_product_sets(rig):
    used = defaultdict(set)
    for expression, _ in USES:
        for metric, label, value in matchers(expression):
            if label != "job":
                used[re.split("[_:]", metric)[1], label].add(value)
    async with rig.database.session() as session:
        waits = (await backlog(session))["needs_operator"]
    ingress = "".join(path.read_text() for path in (ROOT / "ingress").glob("*.py"))

    assert used.pop(("needs", "what")) <= set(waits)
    assert used.pop(("calls", "outcome")) <= {kind.__name__.lower() for kind in get_args(Outcome)}
    assert used.pop(("webhooks", "outcome")) <= set(re.findall(r'"(\w+)"', ingress))
    assert not used


def test_the_dashboards_queries_parse(tmp_path):
    rules = [
        {"record": f"query{number}", "expr": query["expr"].replace("$__rate_interval", "1m")}
        for number, query in enumerate(QUERIES)
    ]
    (tmp_path / "rules.yml").write_text(json.dumps({"groups": [{"name": "all", "rules": rules}]}))
    promtool("check", "rules", tmp_path / "rules.yml")


def test_the_runbook_has_an_entry_for_each_alert_and_no_other():
    runbook = (ROOT / "docs/runbook.md").read_text()
    entries = dict(re.findall(r"^### (\w+)\n(.*?)(?=^##|\Z)", runbook, re.M | re.S))
    assert set(entries) == set(ALERTS)
    for name, entry in entries.items():
        assert entry.lstrip().lower().startswith(ALERTS[name]["labels"]["severity"]), name
        assert "**Look.**" in entry and "**Mend.**" in entry, name
