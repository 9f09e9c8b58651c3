"""A TCN vending machine. Its ledger is what has dropped."""

from collections.abc import Callable
from urllib.parse import urlencode

from ops.simulate.clock import DAY
from ops.simulate.purchase import Purchase
from ops.simulate.wire import major

_FORM = {"content-type": "application/x-www-form-urlencoded"}
_POLL_WAITS = (3, 12, 40, 140)
_DISPENSED, _FAILED, _UNKNOWN = "0", "1", "4"


class Machine:
    def __init__(self, purchase: Purchase, on_dispense: Callable[[], None]) -> None:
        self.id = f"vm{purchase.name}"
        self.address = ""
        self.takes_commands = False
        self.dispensed = 0
        self._purchase = purchase
        self._on_dispense = on_dispense

    async def ask_for_a_code(self, price: int) -> str | None:
        for _ in range(3):
            said = await self._call("8000", SlotNo="12", Price=major(price))
            if said.get("Status") == "0":
                return said["CodeUrl"]
            await self._purchase.sleep(4)
        return None

    async def serve(self) -> None:
        """Poll until it hears that the trade is paid, or the buyer has long gone."""
        purchase = self._purchase
        if purchase.fault("machine: loses power", 0.02):
            return
        for wait in _POLL_WAITS:
            await purchase.sleep(wait)
            if await self._hears_yes():
                await self._dispense()
                return
            if purchase.fault("machine: ends the trade", 0.03):
                await self._report(_FAILED)
                return

    async def _hears_yes(self) -> bool:
        said = await self._call("4000" if self.takes_commands else "9000")
        return said.get("Status") == "0" and not self._purchase.fault("machine: deaf", 0.04)

    async def _dispense(self) -> None:
        purchase = self._purchase
        drops = not purchase.quirk("machine: jams", 0.12)
        if drops:
            self._drop()
        if self.takes_commands and await self._hears_yes():
            self._drop()  # it polls on, and obeys whatever it is told
        truth = _DISPENSED if drops else _FAILED
        if purchase.fault("machine: never reports", 0.03):
            return
        if purchase.fault("machine: cannot tell", 0.04):
            await self._report(purchase.pick("unclear", (_UNKNOWN, "-1", "7")))
            return
        if purchase.fault("machine: says the opposite first", 0.04):
            await self._report(_FAILED if drops else _DISPENSED)
            await purchase.sleep(purchase.pick("corrects itself", (0, 2, 60)))
        elif purchase.fault("machine: reports late", 0.04):
            await purchase.sleep(purchase.pick("report's delay", (700, DAY)))
        await self._report(truth)
        if purchase.quirk("machine: reports again", 0.1):
            await purchase.sleep(30)
            await self._report(truth)

    def _drop(self) -> None:
        self.dispensed += 1
        self._purchase.note("machine: the goods drop")
        self._on_dispense()

    async def _report(self, status: str) -> None:
        for _ in range(10):
            if (await self._call("5000", SlotNo="12", Status=status)).get("Status") == "0":
                return
            await self._purchase.sleep(30)

    async def _call(self, code: str, **fields: str) -> dict[str, str]:
        form = urlencode({"FunCode": code, "MachineID": self.id, "TradeNo": "880215", **fields})
        answer = await self._purchase.api("POST", self.address, form.encode(), _FORM)
        said: dict[str, str] = answer.json() if answer.is_success else {}
        self._purchase.note(f"machine: {code} {fields or ''} -> {said.get('Err')}")
        return said
