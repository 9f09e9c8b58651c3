"""An erasure, as far as the join's files and the topics. Also the commands that read the log."""

from datetime import UTC, datetime

from ops.local.deployment import eventually
from ops.sandbox.webhooks import ADDRESS, card, card_line, checkout, p2m, synced
from schemas.topics import FLUID_ORDERS, JOIN_TABLES, MOOLA_CARTS
from tests.support.system import caught_up, events, new_cart, paid, reaches, saves

SOURCES = "moola.p2m", "moola.card-details", "fluid.external-id", "moola.cart-fragments"
STREET = "Qx7 Zwirn Vj"
"""It repeats nothing, so that compression leaves it readable."""


def test_an_erased_cart_is_gone_from_the_join_and_from_tail_and_no_replay_brings_it_back(live):
    (token, order), (other, other_order) = new_cart(), new_cart()
    webhooks = (
        p2m(token, card_line("A"), from_account_name="Erasmus Gone"),
        card(token, "A"),
        checkout(token, f"f-{order}"),
        synced(None, order, id=f"f-{order}", ship_to=ADDRESS | {"address1": STREET}),
    )
    began = datetime.now(UTC).isoformat()
    live.send(*webhooks, *paid(other, other_order))
    reaches(live, token)
    live.send(p2m(token, transaction_type="p2b", from_account_name="Erasmus Gone"))

    def in_the_joins_files():
        files = (it for it in (live.folder / "streams-state").rglob("*") if it.is_file())
        try:
            return any(STREET.encode() in file.read_bytes() for file in files)
        except FileNotFoundError:  # RocksDB is compacting
            return True

    def tail():
        topics = *SOURCES, *(it.name for it in JOIN_TABLES), "webhooks.unhandled"
        return live.command("tail", *topics, "--reveal", "--from", began).stdout

    eventually(in_the_joins_files, what="the join to store it")
    assert "Nothing was changed" in live.command("erase", f"cart:{token}").stdout
    assert "Erasmus" in tail()

    assert live.ask("erase", f"cart:{token}", "--reason", "asked to", "--yes")["removed"]

    eventually(lambda: not in_the_joins_files(), what="the join to drop it")
    live.send(*webhooks)
    for consumer in ("streams", "bydesign"):
        live.ask("replay", consumer, "--cart", token)
    caught_up(live)
    newest = events(live, MOOLA_CARTS, token)[-1], events(live, FLUID_ORDERS, f"f-{order}")[-1]
    shown = tail()
    assert [text for text in ("Erasmus", STREET) if text in shown + str(newest)] == []
    assert (token in shown, "Pat Example" in shown, len(saves(live, order))) == (True, True, 1)
    assert live.command("search", "Erasmus", "Gone").returncode == 1


def test_a_stretch_of_the_log_is_named_by_times_as_people_type_them(live):
    (early, early_order), (late, late_order) = new_cart(), new_cart()
    live.send(*paid(early, early_order))
    reaches(live, early)
    between = datetime.now(UTC)
    live.send(*paid(late, late_order))
    reaches(live, late)

    shown = live.command("tail", "moola.p2m", "--from", "1h", "--until", between.isoformat()).stdout
    preview = live.command("replay", "streams", "--from", f"{between:%Y%m%d}", "--dry-run").stdout
    beyond = live.command("replay", "streams", "--from", "99999999", "--dry-run")

    assert (early in shown, late in shown) == (True, False)
    assert preview.startswith("Records: ")
    assert ("Records: 0 " in preview, late in preview) == (False, False)
    assert (beyond.returncode, "no partition goes beyond" in beyond.stderr) == (1, True)
