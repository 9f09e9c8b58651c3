"""Cash on Delivery. There is no gateway: staff report the collection, and refunds are entries."""

from paystream.effects.model import Outcome
from paystream.shop.finding import Finding
from paystream.shop.gateway import Attempt, Refund, ShopGateway, found


class CashOnDelivery(ShopGateway):
    name = "cod"
    confirmed_by = "staff"

    async def refund(self, attempt: Attempt, refund: Refund) -> Outcome:
        return found(Finding(status="paid", refunded_minor=refund.total_minor))

    async def settle_refund(self, attempt: Attempt, refund: Refund) -> Outcome:
        return await self.refund(attempt, refund)
