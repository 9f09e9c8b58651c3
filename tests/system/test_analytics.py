"""The export and the two examples, on real Kafka."""

import json
import sqlite3
import subprocess
import sys
from contextlib import closing
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from pathlib import Path

import duckdb
import pytest
from confluent_kafka import TopicPartition

from ops.local.deployment import Deployment, eventually
from paystream.errors import OperatorError
from paystream.export.run import MAX_LISTED, export
from schemas.codec import BUILT_IN
from tests.support.payments_topic import NOON, payment, payments_topic

EXAMPLES = Path(__file__).parents[2] / "examples"
HOUR = timedelta(hours=1)


@pytest.fixture
def topic(servers):
    with payments_topic(servers) as made:
        yield made


def ids_in(path):
    return sorted(json.loads(line)["event_id"] for line in path.read_text().splitlines())


def test_the_command_writes_each_event_once_and_names_all_that_it_left_out(topic, tmp_path):
    topic.publish(payment("a"), payment("a"), payment("b"), payment("b", amount_minor=1))
    topic.publish(payment("a"), None, *[b"private junk"] * MAX_LISTED, payment("c"), partition=1)
    command = Deployment(topic.values, None, tmp_path).command
    result = command("export", "out.jsonl", "--from", "2026-03-02", "--until", "999", "--json")

    report = json.loads(result.stdout)
    counts = [report[it] for it in ("events", "duplicates", "conflicting", "undecodable")]
    assert (result.returncode, counts) == (3, [3, 2, 1, MAX_LISTED + 1])
    assert report["records"] == sum(counts)
    assert len(report["left_out"]) == MAX_LISTED
    assert result.stderr.count("Left out payments.events:") == MAX_LISTED + 2
    assert "payments.events:0:3: event b was already read" in result.stderr
    assert "has not reached --until" in result.stderr
    assert "private" not in result.stdout + result.stderr
    assert ids_in(tmp_path / "out.jsonl") == ["a", "b", "c"]
    assert [it.name for it in tmp_path.iterdir()] == ["out.jsonl"]


def test_adjacent_ranges_share_no_record_and_miss_none(topic, tmp_path):
    def exported(start, until):
        report = export(topic.settings, tmp_path / "out.jsonl", start, until, overwrite=True)
        return ids_in(tmp_path / "out.jsonl"), report.warnings

    topic.publish(payment("early", at=NOON + 9 * HOUR), at=NOON - HOUR)
    topic.publish(payment("on-the-dot"), at=NOON)
    topic.publish(payment("slow-clock"), at=NOON - HOUR)
    topic.publish(payment("other"), partition=1, at=NOON - HOUR)
    assert exported("earliest", NOON) == (["early", "other"], [])
    assert exported(NOON, "latest") == (["on-the-dot", "slow-clock"], [])
    assert exported(1, 2) == (["on-the-dot"], [])
    assert exported(NOON + HOUR, NOON + 2 * HOUR) == ([], [])
    for start, until, cause in ((2, 2, "after --from"), (20260302, "latest", "is an offset")):
        with pytest.raises(OperatorError, match=cause):
            exported(start, until)

    (deletion,) = topic.admin.delete_records([TopicPartition(topic.name, 0, 2)]).values()
    deletion.result()
    assert "deleted old records" in exported(NOON - HOUR, "latest")[1][0]
    assert exported(2, "latest") == (["slow-clock"], [])


def test_digits_that_are_a_day_are_read_in_the_zone_that_is_given(topic, tmp_path):
    topic.publish(payment("before"), at=NOON + 6 * HOUR)
    topic.publish(payment("after"), at=NOON + 7 * HOUR)
    command = Deployment(topic.values, None, tmp_path).command
    result = command("export", "out.jsonl", "--from", "20260303", "--timezone", "Asia/Kathmandu")
    assert ids_in(tmp_path / "out.jsonl") == ["after"]
    assert "It is not known whether any payment is paid but not yet recorded" in result.stderr
    refused = command("export", "other.jsonl", "--from", "20260303", "--until", "2026-03-02")
    assert "--until must come after --from" in refused.stderr


def test_an_export_that_fails_or_is_refused_changes_nothing(topic, tmp_path):
    def interrupt(_left_out):
        raise KeyboardInterrupt

    topic.publish(payment("a"), b"junk")
    old = tmp_path / "old.csv"
    old.write_text("old")
    with pytest.raises(OperatorError, match="--overwrite"):
        export(topic.settings, old)
    for target in (old, tmp_path / "new.parquet"):
        with pytest.raises(KeyboardInterrupt):
            export(topic.settings, target, overwrite=True, on_left_out=interrupt)
    assert [(it, it.read_text()) for it in tmp_path.iterdir()] == [(old, "old")]


def test_the_query_counts_a_duplicate_that_straddles_two_exports_once(topic, tmp_path, monkeypatch):
    late = datetime(2026, 3, 2, 23, 59, tzinfo=UTC)
    twice = payment("twice", late, amount_minor=10)
    topic.publish(twice, payment("b", amount_minor=20), payment("no", kind="failed"))
    topic.publish(
        twice,
        payment("back", kind="refunded", amount_minor=5),
        payment("yen", late + HOUR, currency="JPY"),
        at=NOON + HOUR,
    )
    monkeypatch.chdir(tmp_path)
    first = export(topic.settings, Path("payments-1.parquet"), until=NOON + HOUR)
    second = export(topic.settings, Path("payments-2.parquet"), NOON + HOUR)
    assert (first.events, second.events) == (3, 3)

    with duckdb.connect(config={"autoinstall_known_extensions": False}) as database:
        database.execute("SET TimeZone = 'Asia/Tokyo'")
        rows = database.execute((EXAMPLES / "payments_by_day.sql").read_text()).fetchall()
    assert rows == [
        (date(2026, 3, 2), "carts", "USD", 2, 1, *map(Decimal, ("0.3", "0.05", "0", "0.25"))),
        (date(2026, 3, 3), "carts", "JPY", 1, 0, 1050, 0, 0, 1050),
    ]


def test_the_example_consumer_counts_each_event_once_across_runs(topic, live, tmp_path):
    log, registry = tmp_path / "log", live.url_of("api") + "/registry"

    def consume(group, registry, until):
        command = [sys.executable, "-I", EXAMPLES / "consume_payments.py", "--topic", topic.name]
        command += ["--brokers", topic.values["KAFKA_BOOTSTRAP_SERVERS"], "--registry", registry]
        command += ["--group", f"{topic.name}.{group}"]
        with log.open("a") as out, subprocess.Popen(command, cwd=tmp_path, stdout=out) as process:
            try:
                eventually(lambda: until in log.read_text() or process.poll() is not None)
            finally:
                process.terminate()
        return process.returncode

    cut_short = BUILT_IN.encode(payment("x"))[:-9]
    topic.publish(payment("a"), b"junk", cut_short, b"\0\0\0\0\7junk", payment("a"), payment("b"))
    assert consume("first", registry + "/wrong", until="b completed") == 1
    assert consume("first", registry, until="b completed") == 0
    topic.publish(payment("c"))
    assert consume("from-the-start", registry, until="c completed") == 0

    assert log.read_text().splitlines() == [f"{it} completed 1050 USD" for it in "abc"]
    with closing(sqlite3.connect(tmp_path / "payments.sqlite")) as database:
        assert database.execute("SELECT sum(amount_minor) FROM payments").fetchone() == (3150,)
        assert database.execute("SELECT count(*) FROM unreadable").fetchone() == (3,)
