"""The simulator finds nothing in the product as it is, repeats itself, and can fail."""

import os
import shlex
import subprocess
import sys

import pytest

from ops.simulate.flows import all_flows
from ops.simulate.outcome import History
from ops.simulate.report import Tally, told
from ops.simulate.sabotages import all_sabotages, catch
from ops.simulate.shorten import Failure, shorten
from ops.simulate.workers import open_workshop


@pytest.fixture(scope="module")
def workshop(infra):
    with open_workshop(infra.settings) as opened:
        yield opened


def test_a_short_hostile_run_breaks_no_rule(workshop):
    history = History(seed=1, payments=150)
    tally = Tally.of(history, workshop.play(history))

    stories = ["\n".join(told(it.history, it.outcome)) for it in tally.examples.values()]
    assert not stories, "\n\n".join(stories)
    assert tally.by_flow().keys() == all_flows().keys()
    assert tally.total("faults") > tally.total("payments") > tally.total("polite") > 0
    assert 0 < tally.total("for_a_person") < tally.total("payments") / 2


def test_a_seed_gives_the_same_history_and_another_seed_does_not(workshop):
    first, again = (workshop.play(History(seed=5, payments=20)) for _ in range(2))

    assert first == again
    assert first[1].events != workshop.play(History(seed=6, payments=1))[1].events


@pytest.mark.parametrize("name", all_sabotages())
def test_a_rule_broken_on_purpose_is_caught(workshop, name):
    assert catch(workshop, name)


def test_a_failure_is_shortened_and_its_command_reproduces_it(workshop, infra):
    history = History(seed=1, payments=20, flow="carts", sabotage="carts-resend-an-unknown-save")
    failed = min(
        (it for it in workshop.play(history) if it.violations and len(it.faults) > 1),
        key=lambda it: len(it.faults),
    )

    short = shorten(workshop, Failure(history, failed))

    assert short.history.purchase == failed.number
    assert len(short.outcome.faults) < len(failed.faults)
    rerun = subprocess.run(
        [sys.executable, *shlex.split(short.history.command)[1:]],
        env=os.environ | {"DATABASE_URL": infra.settings["DATABASE_URL"]},
        capture_output=True,
        text=True,
        check=False,
    )
    assert rerun.returncode == 1, rerun.stderr
    assert rerun.stdout.splitlines() == list(told(short.history, short.outcome))
