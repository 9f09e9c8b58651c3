"""The judge of dispositions, and what it leaves for a person."""

from paystream.operating.judge import Judge
from paystream.operating.unused import Ties
from tests.support.rig import until

AT_ONCE = 0.001
"""As `PAYSTREAM_OVERDUE_SECONDS`."""


async def judge(rig):
    """One turn of the sinks' chores. Returns the list of decisions."""
    await Ties(rig.services).tie_letters()
    await Judge(rig.services).take_turn()
    return (await rig.api.get("/v1/decisions")).json()["rows"]


async def judged_until(rig, probe):
    """`probe` gets the list of decisions."""

    async def turn():
        rows = await judge(rig)
        await rig.relay()
        found = probe(rows)
        return await found if hasattr(found, "__await__") else found

    return await until(turn)


async def the_decision(rig):
    [row] = await judged_until(rig, lambda rows: rows)
    return row


async def timeline(rig, reference):
    return (await rig.api.get("/v1/timeline", params={"reference": reference})).json()


async def dispositions(rig, reference):
    return [row["disposition"] for row in (await timeline(rig, reference))["dispositions"]]


async def found(rig, text):
    return [it["reference"] for it in (await rig.api.get("/v1/search", params={"q": text})).json()]
