"""A mended webhook that no longer fits its cart is refused."""

from ops.sandbox.webhooks import card, card_line, line, p2m, synced
from tests.support.operating import post


async def refusal_of(rig, broken, mended):
    letter = (await rig.post(broken)).json()["dead_letter"]
    return (await post(rig, f"dead-letters/{letter}/mend", body=mended.body.decode())).json()[
        "error"
    ]


async def test_a_guessed_id_does_not_make_a_second_line_of_a_payment_that_came_again(rig):
    await rig.receive(p2m("c", line("L602")))

    said = await refusal_of(rig, p2m("c", line(None)), p2m("c", line("1")))

    assert "already has line L602 for the same amount" in said


async def test_a_card_that_comes_after_its_save_is_not_called_redriven(rig):
    await rig.settle(p2m("c", card_line("A")), card("c", "A"), synced("c", 700100))

    said = await refusal_of(rig, card("c", None, "1111"), card("c", "A", "1111"))

    assert "bydesign:save:700100:A has gone out" in said
