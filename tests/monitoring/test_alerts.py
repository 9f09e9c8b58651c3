"""The alert rules, run by promtool over made-up series, one value a minute."""

import json
from typing import NamedTuple

import pytest

from tests.support.monitoring import ALERTS, GROUPS, MONITORING, promtool

ROLES = ("ingress", "api", "streams", "sinks")


class Case(NamedTuple):
    name: str
    minute: int
    series: dict[str, str]
    firing: list[str]
    """All that fires at that minute, each as the alert's name and its labels."""


def series(metric, values, instance="a", **labels):
    listed = ",".join(f'{name}="{value}"' for name, value in labels.items())
    return {f'paystream_{metric}{{instance="{instance}",{listed}}}': values}


def on_two_sinks(metric, values, **labels):
    return series(metric, values, "a", **labels) | series(metric, values, "b", **labels)


def webhooks(outcome, values, provider="moola"):
    return series("webhooks_total", values, provider=provider, outcome=outcome)


def calls(outcome, values):
    return series("calls_total", values, receiver="bydesign", outcome=outcome)


def lag(values):
    return on_two_sinks("consumer_lag", values, consumer="shop")


def used(values, setting="retention.ms"):
    return on_two_sinks("retention_used_ratio", values, consumer="shop", topic="t", setting=setting)


def waiting(what):
    return on_two_sinks("needs_operator", "0 1", what=what)


READING = series("records_total", "0+50x30", consumer="shop")
BREAKER = series("breaker_open", "1x90", receiver="funder")
SINKS = 'up{job="paystream-sinks",instance="%s"}'

CASES = [
    Case("all is well", 20, webhooks("accepted", "0+9x30") | lag("5x30") | READING, []),
    Case("a role stops", 9, {SINKS % "a": "1x5 0x9"}, ["RoleDown job=paystream-sinks"]),
    Case("a role's target goes", 9, {SINKS % "a": "1x5 stale"}, ["RoleDown job=paystream-sinks"]),
    Case("a restart", 7, {SINKS % "a": "1x5 0 1x5"}, []),
    Case(
        "one of two stops", 9, {SINKS % "b": "0x9"}, ["ProcessDown job=paystream-sinks instance=b"]
    ),
    Case(
        "a crash loop",
        3,
        {'process_start_time_seconds{job="paystream-api",instance="a"}': "0+60x3"},
        ["ProcessRestarting job=paystream-api instance=a"],
    ),
    Case(
        "PostgreSQL is away, and only one process has lost Kafka",
        9,
        on_two_sinks("gauges_read_at_seconds", "0x9", server="postgres")
        | series("gauges_read_at_seconds", "0x9", "a", server="kafka")
        | series("gauges_read_at_seconds", "0+60x9", "b", server="kafka"),
        ["ServerUnreachable server=postgres"],
    ),
    Case(
        "a counter's very first increment",
        21,
        webhooks("unavailable", "_x20 1x20"),
        ["WebhooksNotStored provider=moola outcome=unavailable"],
    ),
    Case("it clears", 32, webhooks("unavailable", "_x20 1x20"), []),
    Case("a missed scrape is no increment", 30, webhooks("unavailable", "1x19 stale 1x20"), []),
    Case(
        "a later increment",
        32,
        webhooks("no_secret", "1x30 2x5", "mercadopago"),
        ["WebhookSecretMissing provider=mercadopago outcome=no_secret"],
    ),
    Case(
        "a wrong secret, beside a busy provider",
        20,
        webhooks("bad_signature", "0+1x20") | webhooks("accepted", "0+99x20", "fluid"),
        [
            "WebhookSecretWrong provider=moola outcome=bad_signature",
            "WebhooksRefused provider=moola outcome=bad_signature",
        ],
    ),
    Case(
        "a few bad signatures among many good ones",
        20,
        webhooks("bad_signature", "0+1x20") | webhooks("accepted", "0+99x20"),
        ["WebhooksRefused provider=moola outcome=bad_signature"],
    ),
    Case(
        "one provider falls silent",
        1530,
        webhooks("accepted", "0+1x1440 1440x99") | webhooks("accepted", "0+1x1540", "fluid"),
        ["ProviderSilent provider=moola"],
    ),
    Case("a consumer that never read", 9, lag("1x9"), ["ConsumerStuck consumer=shop"]),
    Case("two reports of one lag are not added", 20, lag("600x20") | READING, []),
    Case("a slow consumer", 20, lag("1001x20") | READING, ["ConsumerBehind consumer=shop"]),
    Case(
        "paused is not stuck",
        9,
        lag("5x9") | on_two_sinks("consumer_paused", "1x9", consumer="shop"),
        ["ConsumerPaused consumer=shop"],
    ),
    Case(
        "half of the retention has passed, and two reports of the size are not added",
        7,
        used("0+0.1x7") | used("0.4x7", "retention.bytes"),
        ["RetentionNear consumer=shop topic=t setting=retention.ms"],
    ),
    Case("records were lost", 1, on_two_sinks("topics_with_losses", "0 1"), ["RecordsLost"]),
    Case(
        "one process's breaker",
        9,
        BREAKER | series("breaker_open", "0x9", "b", receiver="funder"),
        ["BreakerOpen receiver=funder"],
    ),
    Case(
        "a pause silences the breaker, and is not forgotten",
        61,
        BREAKER | on_two_sinks("receiver_paused", "1x90", receiver="funder"),
        ["ReceiverPaused receiver=funder"],
    ),
    Case(
        "a receiver fails now and then",
        30,
        calls("unknown", "0+2x30") | calls("done", "0+8x30"),
        ["CallsFailing receiver=bydesign"],
    ),
    Case("rare failures", 30, calls("unknown", "0+2x30") | calls("done", "0+99x30"), []),
    Case(
        "a stuck outbox, beside the zero that other roles report",
        9,
        on_two_sinks("outbox_depth", "3x9") | series("outbox_depth", "0x9", "ingress"),
        ["OutboxNotDraining"],
    ),
    Case("a busy outbox", 15, on_two_sinks("outbox_depth", "9 30 " * 9), []),
    Case("an outbox far behind", 9, series("outbox_depth", "90000-9x9"), ["OutboxNotDraining"]),
    Case("an unknown outcome", 1, waiting("unknown_outcomes"), ["UnknownOutcomes"]),
    Case("a call turned away", 1, waiting("calls_turned_away_20_times"), ["CallsTurnedAway"]),
    Case("a dead letter", 1, waiting("dead_letters"), ["DeadLetters"]),
    Case("a review", 1, waiting("reviews"), ["Reviews"]),
    Case("a fresh decision", 1, on_two_sinks("needs_operator_oldest_seconds", "0 3600"), []),
    Case(
        "an old decision",
        1,
        on_two_sinks("needs_operator_oldest_seconds", "0 15000"),
        ["DecisionsNeglected"],
    ),
    Case("a stuck judge", 9, on_two_sinks("unjudged_seconds", "0+60x9"), ["PaymentsNotJudged"]),
    Case("a new kind of wait", 1, waiting("other"), ["NeedsOperator what=other"]),
    Case(
        "dead letters of two processes are added",
        21,
        on_two_sinks("dead_letters_total", "_x20 5x5", consumer="ingress"),
        ["DeadLetterBurst consumer=ingress"],
    ),
]


def unit_test(case):
    up = {f'up{{job="paystream-{role}",instance="a"}}': f"1x{case.minute}" for role in ROLES}
    samples = []
    for alert in case.firing:
        name, *pairs = alert.split()
        labels = [f"alertname=Paystream{name}", *pairs]
        listed = ",".join('{}="{}"'.format(*pair.split("=")) for pair in labels)
        samples.append({"labels": f"{{{listed}}}", "value": 1})
    firing = 'count without (alertstate, severity) (ALERTS{alertstate="firing"})'
    return {
        "name": case.name,
        "interval": "1m",
        "input_series": [{"series": k, "values": v.strip()} for k, v in (up | case.series).items()],
        "promql_expr_test": [
            {"expr": firing, "eval_time": f"{case.minute}m", "exp_samples": samples}
        ],
    }


def test_promtool_accepts_the_rules_and_the_scrape_file():
    promtool("check", "rules", "--lint-fatal", MONITORING / "alerts.yml")
    promtool("check", "config", MONITORING / "prometheus.yml")


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_exactly_these_alerts_fire(case, tmp_path):
    tests = {
        "rule_files": [str(MONITORING / "alerts.yml")],
        "evaluation_interval": "1m",
        "group_eval_order": [group["name"] for group in GROUPS],
        "tests": [unit_test(case)],
    }
    (tmp_path / "tests.yml").write_text(json.dumps(tests))
    promtool("test", "rules", tmp_path / "tests.yml")


def test_every_alert_has_a_case_in_which_it_fires():
    fired = {f"Paystream{alert.split()[0]}" for case in CASES for alert in case.firing}
    assert fired == set(ALERTS)
