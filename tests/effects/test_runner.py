"""At most once, when calls, workers and the database fail."""

import asyncio
from collections import defaultdict
from contextlib import AsyncExitStack

import pytest

from ops.chaos.stranded import Stranded, over_the_bound
from ops.sandbox.server import Fault
from ops.sandbox.webhooks import line, p2m, synced
from paystream.effects import store
from paystream.effects.model import Done, Unavailable, Unknown
from paystream.effects.slots import Slots
from paystream.errors import OperatorError
from tests.support.rig import until

CART = p2m("c", line("A")), synced("c", 700100)
KEY = "bydesign:save:700100:A"


def carts(count):
    return [
        w for n in range(1, count + 1) for w in (p2m(f"c{n}", line(f"L{n}")), synced(f"c{n}", n))
    ]


@pytest.mark.parametrize(
    "fault",
    [
        Fault("save", lose_reply=True),
        Fault("save", delay=60),
        Fault("save", status=500, acts=True),
        Fault("save", status=200, body="<html>", acts=True),
    ],
    ids=["reset", "timeout", "500", "unreadable"],
)
async def test_a_save_with_no_clear_answer_is_looked_up_and_not_resent(rig, fault):
    rig.set(BY_DESIGN_TIMEOUT_SECONDS=1)
    rig.bydesign.faults = [fault]
    await rig.settle(*CART)
    assert [name for name, _ in rig.bydesign.calls] == ["save", "listing", "post"]
    assert (await rig.story())["lines"][0]["save"]["result"] == "31001"


@pytest.mark.parametrize(("listing", "lookups"), [(True, 5), (False, 0)])
async def test_a_save_that_cannot_be_found_goes_to_a_person(rig, listing, lookups):
    rig.set(BY_DESIGN_PAYMENT_LISTING=listing)
    rig.bydesign.faults = [Fault("save", status=500, times=1)]
    await rig.settle(*CART)
    [unknown] = await rig.effects("unknown")
    assert (unknown["key"], unknown["needs_person"]) == (KEY, True)
    assert [name for name, _ in rig.bydesign.calls] == ["save", *["listing"] * lookups]
    assert "paystream effects resolve" in (await rig.story())["waiting_for"][0]

    await rig.resolve(KEY, happened=False)
    await rig.settle()
    story = await rig.story()
    assert (rig.saved, story["status"]) == (["A"], "recorded")
    assert [(e["event"], e["actor"], e["detail"]) for e in story["history"] if e["actor"]] == [
        ("resolved as not done", "tester", "checked in the back office")
    ]
    with pytest.raises(OperatorError, match="is done"):
        await rig.resolve(KEY, happened=False)


async def test_resolving_as_done_sends_only_the_post(rig):
    rig.bydesign.lists_payments = False
    rig.bydesign.faults = [Fault("save", lose_reply=True)]
    await rig.settle(*CART)
    await rig.resolve(KEY, happened=True)
    await rig.settle()
    assert (rig.saved, list(rig.bydesign.posted)) == (["A"], [700100])
    assert len(await rig.outbox("payments.events")) == 1


async def test_a_post_whose_reply_is_lost_is_settled_by_sending_it_again(rig):
    rig.bydesign.faults = [Fault("post", lose_reply=True, times=1)]
    await rig.settle(*CART)
    assert (await rig.story())["post"]["result"] == "already posted"


async def test_a_second_post_refused_for_no_known_reason_is_not_guessed_at(rig):
    rig.bydesign.faults = [Fault("post", lose_reply=True, times=1), Fault("post", status=400)]
    await rig.settle(*CART)
    [unknown] = await rig.effects("unknown")
    assert (unknown["kind"], unknown["needs_person"], await rig.status()) == (
        "post",
        True,
        "recorded",
    )


async def test_a_crash_after_the_save_is_mended_by_lookup(rig):
    rig.set(PAYSTREAM_LEASE_SECONDS=1)
    rig.bydesign.faults = [Fault("save", delay=60)]
    await rig.receive(*CART)
    async with rig.runner() as task:
        await until(lambda: rig.saved)
        task.cancel()
    await rig.settle(*CART)
    assert (rig.saved, await rig.status(), list(rig.bydesign.posted)) == (
        ["A"],
        "recorded",
        [700100],
    )


async def test_an_expired_lease_is_unknown_even_with_no_runner_up(rig):
    await rig.receive(*CART)
    await rig.claim(lease=0)
    assert [effect["key"] for effect in await rig.effects("unknown")] == [KEY]
    await rig.settle()
    assert rig.bydesign.calls_to("save") == []


async def test_a_database_error_after_the_save_repeats_nothing(rig):
    await rig.receive(*CART)
    await rig.sql(
        """CREATE SEQUENCE tries;
           CREATE FUNCTION fail() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
               IF nextval('tries') <= 2 THEN PERFORM pg_terminate_backend(pg_backend_pid()); END IF;
               RETURN NEW; END $$;
           CREATE TRIGGER fail BEFORE INSERT ON journal FOR EACH ROW EXECUTE FUNCTION fail()"""
    )
    await rig.settle()
    assert [name for name, _ in rig.bydesign.calls] == ["save", "post"]
    assert await rig.sql("SELECT last_value FROM tries") == [{"last_value": 4}]


async def test_an_outcome_that_cannot_be_stored_fails_no_other(rig):
    rig.set(PAYSTREAM_LEASE_SECONDS=2)
    await rig.receive(*carts(5))
    await rig.sql("ALTER TABLE journal ADD CHECK (entity <> 'cart:c3')")
    async with rig.runner():
        await until(lambda: len(rig.bydesign.posted) == 4)
        await until(lambda: rig.effects("unknown"))
    assert sorted(rig.saved) == ["L1", "L2", "L3", "L4", "L5"]


async def test_a_late_success_beats_an_operators_not_done(rig):
    await rig.receive(*CART)
    [frozen] = await rig.claim(lease=0)
    await rig.resolve(KEY, happened=False)
    await rig.report(frozen, Done("31001"))
    assert [effect.kind for effect in await rig.claim()] == ["post"]


async def test_a_late_success_after_the_resend_is_shown_as_a_possible_double(rig):
    await rig.receive(*CART)
    [frozen] = await rig.claim(lease=0)
    await rig.resolve(KEY, happened=False)
    await rig.settle()
    await rig.report(frozen, Done("31000"))
    assert "may have happened twice" in (await rig.reviews())[0]["reason"]


async def test_a_stale_not_sent_does_not_free_a_later_send(rig):
    await rig.receive(*CART)
    [frozen] = await rig.claim(lease=0)
    await rig.resolve(KEY, happened=False)
    await rig.claim()
    await rig.report(frozen, Unavailable("never sent"))
    assert [effect["sends"] for effect in await rig.effects("in_flight")] == [2]


async def test_a_call_slower_than_the_lease_keeps_it(rig):
    rig.set(PAYSTREAM_LEASE_SECONDS=2)
    rig.bydesign.faults = [Fault("save", delay=3)]
    await rig.settle(*CART)
    assert [name for name, _ in rig.bydesign.calls] == ["save", "post"]


@pytest.mark.parametrize("status", [401, 403, 404, 429])
async def test_being_turned_away_spends_no_attempt(rig, status):
    rig.bydesign.faults = [Fault("save", status=status, times=6)]
    await rig.settle(*CART)
    story = await rig.story()
    assert (story["status"], story["attempts"], rig.saved) == ("recorded", 0, ["A"])


async def test_an_outage_makes_no_dead_letter_and_no_unknown(rig):
    rig.sandbox.run(rig.bydesign.stop())
    await rig.receive(*carts(10))
    async with rig.runner():
        await until(lambda: rig.sql("SELECT FROM effects HAVING sum(sends) > 13"))
        rig.sandbox.run(rig.bydesign.start())
        await until(lambda: len(rig.bydesign.posted) == 10)
    assert await rig.sql("SELECT DISTINCT state, attempts FROM effects") == [
        {"state": "done", "attempts": 0}
    ]
    assert rig.bydesign.calls_to("listing") == []


async def test_retry_after_is_obeyed(rig):
    rig.bydesign.faults = [Fault("save", status=429, headers={"Retry-After": "600"})]
    await rig.settle(*CART)
    assert await rig.sql("SELECT FROM effects WHERE due_at > now() + interval '500 s'")


async def test_only_free_slots_go_in_flight_and_no_connection_waits_on_a_call(rig):
    rig.set(BY_DESIGN_CONCURRENCY=8)
    rig.bydesign.faults = [Fault("save", delay=60)]
    await rig.receive(*carts(20))
    async with rig.runner() as task:
        await until(lambda: rig.bydesign.busy == 8)
        await until(lambda: rig.database.connections_in_use == 0)
        assert len(await rig.effects("in_flight")) == 8
        task.cancel()


async def test_an_answer_frees_its_slot_and_twice_the_slots_are_ever_open(rig):
    rig.set(BY_DESIGN_CONCURRENCY=4)
    await rig.receive(*carts(20))
    async with AsyncExitStack() as running, rig.database.transaction() as session:
        await session.rows("LOCK journal")  # so no outcome can be recorded
        await running.enter_async_context(rig.runner())
        await until(lambda: len(rig.saved) == 8)
        await until(lambda: rig.sql("SELECT FROM pg_locks WHERE NOT granted"))
        assert len(await rig.effects("in_flight")) == len(rig.saved) == 8
    await rig.settle()
    assert len(rig.saved) == len(set(rig.saved)) == len(rig.bydesign.posted) == 20


@pytest.fixture
def claims_ahead(rig, monkeypatch):
    """One slot, and the first claim takes two effects."""
    rig.set(BY_DESIGN_CONCURRENCY=1)
    room = Slots.room
    rooms = defaultdict(lambda: iter([2]))
    monkeypatch.setattr(Slots, "room", lambda it, *a, **k: next(rooms[it], room(it, *a, **k)))


@pytest.mark.usefixtures("claims_ahead")
@pytest.mark.parametrize(
    "fault",
    [Fault(delay=60), Fault(status=429, headers={"Retry-After": "600"})],
    ids=["slow", "429"],
)
async def test_a_claim_that_may_not_go_is_handed_back_as_it_was(rig, fault):
    rig.bydesign.faults = [fault]
    await rig.receive(*carts(2))
    untried = """SELECT FROM effects WHERE updated_at > created_at AND due_at < now()
                 AND (state, sends) = ('waiting', 0) AND reason IS NULL"""
    async with rig.runner() as task:
        await until(lambda: rig.sql(untried))
        await until(lambda: rig.bydesign.calls)
        assert len(rig.bydesign.calls) == 1
        task.cancel()


@pytest.mark.usefixtures("claims_ahead")
async def test_a_claim_that_cannot_be_handed_back_becomes_unknown_and_is_never_sent(rig):
    rig.set(PAYSTREAM_LEASE_SECONDS=2)
    rig.bydesign.faults = [Fault(delay=60)]
    await rig.receive(*carts(2))
    await rig.sql("ALTER TABLE effects ADD CHECK (state <> 'waiting') NOT VALID")
    async with rig.runner() as task:
        [unknown] = await until(lambda: rig.effects("unknown"))
        assert unknown["key"].rpartition(":")[2] not in rig.saved
        assert len(rig.bydesign.calls) == 1
        task.cancel()


async def hand_back(rig, claimed):
    planner = rig.services.planners[claimed.flow]
    await rig.database.atomically(lambda session: store.hand_back(session, planner, claimed))


async def test_a_veto_that_came_meanwhile_stops_a_claim_that_is_handed_back(rig):
    await rig.receive(*CART)
    [claimed] = await rig.claim()
    await rig.receive(p2m("c", kyc="DECLINE"))
    await hand_back(rig, claimed)
    assert [(it["key"], it["sends"]) for it in await rig.effects("cancelled")] == [(KEY, 0)]


async def test_a_lookup_that_is_handed_back_stays_unknown_for_its_own_reason(rig):
    await rig.receive(*CART)
    await rig.report((await rig.claim())[0], Unknown("502"))
    await hand_back(rig, (await until(rig.claim))[0])
    [again] = await rig.claim()
    assert (again.state, again.reason, again.sends, again.lookups) == ("unknown", "502", 1, 0)


async def test_a_claim_whose_lease_ran_out_is_not_handed_back(rig):
    await rig.receive(*CART)
    [frozen] = await rig.claim(lease=0)
    await hand_back(rig, frozen)
    await rig.resolve(KEY, happened=False)
    await rig.claim()
    await hand_back(rig, frozen)
    assert [effect["sends"] for effect in await rig.effects("in_flight")] == [2]


async def test_behind_a_backlog_a_post_follows_its_save_and_not_every_save(rig):
    rig.set(BY_DESIGN_CONCURRENCY=1)
    await rig.receive(*carts(20))
    await rig.sql("UPDATE effects SET due_at = now() - substr(entity, 7)::int * interval '1 hour'")
    await rig.settle()
    assert "post" in [name for name, _ in rig.bydesign.calls][:5]


async def test_the_chaos_run_counts_what_a_dead_sink_held_and_not_what_a_live_one_did(rig):
    await rig.receive(*carts(4))
    stranded = Stranded(rig.values["DATABASE_URL"])
    alive, *_ = await rig.claim()
    stranded.note_a_kill()
    await rig.report(alive, Done("1"))
    await rig.sql("UPDATE effects SET due_at = now() WHERE state = 'in_flight'")
    await rig.settle()
    assert stranded.most() == {"bydesign": 3}
    assert [len(list(over_the_bound({"r": 3}, {"r": slots}))) for slots in (1, 2)] == [1, 0]


async def test_a_stuck_cart_delays_no_other_and_its_own_calls_go_one_at_a_time(rig):
    rig.bydesign.faults = [Fault("save", '"STUCK"', delay=60)]
    await rig.receive(p2m("c", line("STUCK"), line("NEXT")), synced("c", 700100), *carts(5))
    async with rig.runner() as task:
        await until(lambda: len(rig.bydesign.posted) == 5)
        assert "NEXT" not in rig.saved
        task.cancel()


async def test_stopping_sees_calls_in_flight_to_their_end(rig):
    rig.bydesign.faults = [Fault("save", delay=0.3)]
    await rig.receive(*carts(5))
    async with rig.runner():
        await until(lambda: len(rig.saved) == 5)
    assert await rig.effects("in_flight", "unknown") == []


async def test_concurrent_claims_never_share_an_effect(rig):
    await rig.receive(*carts(30))
    claims = await asyncio.gather(*(rig.claim() for _ in range(4)))
    assert sorted(e.entity for claim in claims for e in claim) == sorted(
        f"cart:c{n}" for n in range(1, 31)
    )


async def test_an_unknown_post_is_not_sent_again_after_a_decline(rig):
    await rig.receive(*CART)
    await rig.report((await rig.claim())[0], Done("1"))
    await rig.report((await rig.claim())[0], Unknown("503"))
    await rig.settle(p2m("c", kyc="DECLINE"))
    [unknown] = await rig.effects("unknown")
    assert (unknown["needs_person"], rig.bydesign.calls) == (True, [])


async def test_a_listing_that_never_answers_ends_with_a_person(rig):
    rig.set(PAYSTREAM_RETRY_BASE_SECONDS=0.001)
    rig.bydesign.faults = [Fault(status=500)]
    await rig.settle(*CART)
    [unknown] = await rig.effects("unknown")
    assert (unknown["needs_person"], len(rig.bydesign.calls_to("save"))) == (True, 1)


async def test_a_lookup_that_fails_does_not_hide_why_the_call_is_unknown(rig):
    rig.set(PAYSTREAM_RETRY_BASE_SECONDS=0.001)
    await rig.receive(*CART)
    await rig.report((await rig.claim())[0], Unknown("no answer within 30 s"))
    for cause in ("HTTP 503", "could not connect"):
        await rig.report((await until(rig.claim))[0], Unavailable(cause))
        [unknown] = await rig.effects("unknown")
        assert unknown["reason"] == f"no answer within 30 s; the last lookup failed: {cause}"


@pytest.mark.parametrize("state", ["23514", "23505", "55P03"])
async def test_an_outcome_that_cannot_be_stored_goes_to_a_person(rig, monkeypatch, state):
    monkeypatch.setattr("paystream.effects.runner._MAX_FAILURES", 1)
    await rig.sql(
        f"""CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql
            AS $$ BEGIN RAISE SQLSTATE '{state}'; END $$;
            CREATE TRIGGER refuse BEFORE UPDATE ON effects FOR EACH ROW
            WHEN (NEW.state = 'done' AND NEW.entity = 'cart:odd') EXECUTE FUNCTION refuse()"""
    )
    await rig.settle(p2m("odd", line("A")), synced("odd", 1), p2m("c", line("B")), synced("c", 2))
    [left] = await rig.effects("unknown")
    assert left["needs_person"] and "could not be stored" in left["reason"]
    assert (sorted(rig.saved), await rig.status()) == (["A", "B"], "recorded")
