from dataclasses import replace

import pytest

from ops.doctor.durability import State, judge_database
from paystream.db.needs import Server, reasons_to_refuse

SERVER = Server(16, "UTF8", "on", runs_triggers=True, is_pooler=False)
SOUND = State(
    fsync=True,
    full_page_writes=True,
    autovacuum=True,
    is_read_only=False,
    our_commits="on",
    our_deadline="15s",
    waits_for_a_standby=True,
    replicas=1,
    asynchronous=0,
    may_end_backends=True,
)
ALONE = {"waits_for_a_standby": False, "replicas": 0}


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({}, []),
        (ALONE, ["warning standbys: none; a failover to an asynchronous replica loses"]),
        (ALONE | {"replicas": 2}, ["warning standbys: 2 asynchronous only"]),
        ({"replicas": 2, "asynchronous": 1}, ["warning standbys: 1 of 2 asynchronous"]),
        ({"replicas": 0}, ["fault synchronous_standby_names is set and no standby"]),
        (ALONE | {"fsync": False}, ["fault fsync=off", "warning standbys"]),
        ({"fsync": False}, ["warning fsync=off"]),
        ({"full_page_writes": False}, ["warning full_page_writes=off"]),
        ({"autovacuum": False}, ["warning autovacuum is off"]),
        ({"is_read_only": True}, ["fault it is read-only"]),
        ({"our_commits": "off"}, ["fault our transactions have synchronous_commit=off"]),
        ({"our_deadline": "0"}, ["fault our transactions"]),
        ({"may_end_backends": False}, ["warning we may not end"]),
    ],
)
def test_the_doctor_names_what_only_the_servers_owner_can_set(change, expected):
    found = [it for it in judge_database(SERVER, replace(SOUND, **change)) if it.status != "ok"]
    for finding, start in zip(found, expected, strict=True):
        assert f"{finding.status} {finding.detail}".startswith(start) and finding.remedy


def test_a_version_that_is_too_old_is_refused():
    assert not list(reasons_to_refuse(replace(SERVER, version=14)))
    assert "version 13" in next(reasons_to_refuse(replace(SERVER, version=13)))
