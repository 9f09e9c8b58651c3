"""A TCN vending machine, simulated from the protocol's document."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from urllib.parse import urlencode, urlsplit

Reply = dict[str, str]
Post = Callable[[str, bytes], Awaitable[Reply]]
"""Sends a form to a path."""


@dataclass
class Machine:
    id: str
    tcn_url: str
    post: Post
    dispensed: list[str] = field(default_factory=list)

    def form(self, code: int, **fields: object) -> tuple[str, bytes]:
        body = urlencode({"FunCode": code, "MachineID": self.id, **fields})
        return urlsplit(self.tcn_url).path, body.encode()

    async def call(self, code: int, **fields: object) -> Reply:
        return await self.post(*self.form(code, **fields))

    async def ask_for_qr(self, trade: object, price: str = "4350.0", slot: object = 12) -> Reply:
        return await self.call(8000, TradeNo=trade, SlotNo=slot, Price=price)

    async def is_paid(self, trade: object) -> bool:
        return (await self.call(9000, TradeNo=trade))["Status"] == "0"

    async def report(self, trade: object, status: int) -> Reply:
        return await self.call(5000, TradeNo=trade, SlotNo=12, Status=status, PayType=1)

    async def serve(self, trade: str, *, jams: bool = False, every: float = 0.1) -> None:
        """Poll until it is paid, dispense, and report until that is acknowledged."""
        while not await self.is_paid(trade):  # noqa: ASYNC110 - the protocol has only polls
            await asyncio.sleep(every)
        if not jams:
            self.dispensed.append(trade)
        while (await self.report(trade, int(jams)))["Status"] != "0":  # noqa: ASYNC110
            await asyncio.sleep(every)
