"""What a person chose to do with many unknown outcomes, from the list to the preview and on."""

import re
from collections.abc import Mapping
from dataclasses import replace

import msgspec
from starlette.datastructures import MultiDict

from paystream.effects.operator import Which, find_effects
from paystream.effects.rulings import MAX_RULINGS, Ruling
from paystream.errors import OperatorError
from paystream.operating.call_sheets import read_sheet
from paystream.operating.desk import Desk
from paystream.operating.unknowns import Batch
from paystream.services import Services
from paystream.typed_times import parse_time

_TICKED = re.compile("([0-9]{1,9}):(.+)")


class Plan(msgspec.Struct, frozen=True):
    """It travels in the preview's form, so what is applied is what was shown, and no later call."""

    rulings: list[Ruling] = []
    look_up: list[str] = []

    async def carry_out(self, desk: Desk, *, dry_run: bool) -> Batch:
        if self.look_up:
            return await desk.look_up_again(self.look_up, dry_run=dry_run)
        return await desk.resolve_many(self.rulings, dry_run=dry_run)

    def only_for(self, preview: Batch) -> "Plan":
        """Without what the preview showed as unchanged."""
        keys = {row["key"] for row in preview["rows"] if not row["left"]}
        rulings = [ruling for ruling in self.rulings if ruling.key in keys]
        return Plan(rulings, [key for key in self.look_up if key in keys])

    def as_field(self) -> str:
        return msgspec.json.encode(self).decode()

    @staticmethod
    def in_field(text: str) -> "Plan":
        try:
            return msgspec.json.decode(text, type=Plan)
        except (msgspec.DecodeError, RecursionError):
            raise OperatorError("the form is out of date") from None


def which_of(fields: Mapping[str, str]) -> Which:
    receiver, kind, matching = (
        fields.get(name, "").replace("\0", "").strip()[:500] or None
        for name in ("receiver", "kind", "matching")
    )
    return Which(["unknown"], receiver and receiver.lower(), kind and kind.lower(), matching, True)


async def plan_of(services: Services, form: MultiDict, upload: bytes | None) -> Plan:
    if upload is not None:
        return Plan(read_sheet(upload))
    if form.get("scope") == "planned":
        async with services.database.session() as session:
            which = replace(which_of(form), needs_person=False)
            return Plan(
                look_up=[it["key"] for it in await find_effects(session, which, MAX_RULINGS)]
            )
    if form.get("scope") == "all":
        # Less what has come, or been sent again, since the list was shown.
        shown_at = parse_time(form.get("shown_at", ""))
        async with services.database.session() as session:
            rows = await find_effects(session, which_of(form), MAX_RULINGS)
        sends = {row["key"]: row["sends"] for row in rows if row["updated_at"] <= shown_at}
    else:
        ticked = map(_TICKED.fullmatch, form.getlist("call"))
        sends = {found[2]: int(found[1]) for found in ticked if found}
    restore = form.get("restore")
    match choice := form.get("choice"):
        case "look up":
            return Plan(look_up=list(sends))
        case "done" | "not done":
            return Plan(
                [Ruling(key, n, choice == "done", None, restore) for key, n in sends.items()]
            )
    raise OperatorError("choose what to do")
