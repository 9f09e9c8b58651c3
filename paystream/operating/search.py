"""From any reference to the things that it names. Every lookup is by an index."""

from typing import NamedTuple

from paystream.db.database import Session
from paystream.providers.catalogue import shop_gateways
from paystream.settings import Settings
from schemas.events import MAX_ID_LENGTH

MAX_MATCHES = 50


class Match(NamedTuple):
    kind: str
    id: str
    found_by: str

    @property
    def reference(self) -> str:
        return self.id if self.kind == "other" else f"{self.kind}:{self.id}"


OWN_ID = "its id"
_AT_A_GATEWAY = "order_payments WHERE provider = ANY(%(gateways)s) AND"
# The limits keep the planner from starting at the other table.
_OF_A_REFUND = """order_refunds r,
    LATERAL (SELECT order_id FROM order_payments WHERE id = r.payment_id LIMIT 1) p WHERE"""
# Other transfers have the id of their payment or transaction, which has a story of its own.
_OF_A_TRANSFER = """ledger_transfers t,
    LATERAL (SELECT id, owner FROM ledger_accounts WHERE id IN (t.debit, t.credit) LIMIT 2) a
    WHERE a.owner IS NOT NULL AND t.id ~ '^(tr_|hold_|payment:)' AND"""
_PAYMENT_OF = "CASE WHEN subject LIKE 'wallet-payment:%%' THEN substr(subject, 16) END"
# Kind, what the reference is to it, its id, and where the reference is.
_LOOKUPS = (
    ("cart", OWN_ID, "cart_token", "carts WHERE cart_token"),
    ("cart", OWN_ID, "cart_token", "checkouts WHERE cart_token"),
    ("cart", "Fluid's order id", "cart_token", "carts WHERE fluid_order_id"),
    ("cart", "a Moola or ByDesign id", "cart_token", "cart_references WHERE reference"),
    ("fluid-order", OWN_ID, "fluid_order_id", "fluid_orders WHERE NOT linked AND fluid_order_id"),
    ("user", OWN_ID, "user_id", "card_pages WHERE user_id"),
    ("user", OWN_ID, "user_id", "cards WHERE user_id"),
    ("user", "a Cardcom page", "user_id", "card_pages WHERE id"),
    ("user", "a Cardcom deal number", "user_id", "charges WHERE deal_number"),
    ("user", "a charge's order id", "user_id", "charges WHERE order_id"),
    ("order", OWN_ID, "id", "orders WHERE id"),
    ("order", "its cart", "id", "orders WHERE cart_id"),
    ("order", "a payment's id", "order_id", "order_payments WHERE id"),
    ("order", "the gateway's id", "order_id", f"{_AT_A_GATEWAY} attempt_ref"),
    ("order", "the gateway's id", "order_id", f"{_AT_A_GATEWAY} provider_ref"),
    ("order", "a receipt number", "order_id", f"{_AT_A_GATEWAY} receipt"),
    ("order", "a refund's id", "p.order_id", f"{_OF_A_REFUND} r.id"),
    ("order", "the gateway's id for a refund", "p.order_id", f"{_OF_A_REFUND} r.reference"),
    ("wallet", OWN_ID, "id", "ledger_accounts WHERE owner IS NOT NULL AND id"),
    ("wallet", "its owner", "id", "ledger_accounts WHERE owner"),
    ("wallet", "a transfer's id", "a.id", f"{_OF_A_TRANSFER} t.id"),
    ("payment", OWN_ID, "id", "wallet_payments WHERE id"),
    ("payment", "a transaction's id", _PAYMENT_OF, "payment_transactions WHERE id"),
    ("payment", "the gateway's id", _PAYMENT_OF, "payment_transactions WHERE reference"),
    ("transaction", OWN_ID, "id", "payment_transactions WHERE subject IS NULL AND id"),
    (
        "transaction",
        "the gateway's id",
        "id",
        "payment_transactions WHERE subject IS NULL AND reference",
    ),
    ("sale", OWN_ID, "reference", "payment_operations WHERE reference"),
    ("sale", "the operation's id", "reference", "payment_operations WHERE id"),
    ("sale", "Mercado Pago's order id", "reference", "payment_operations WHERE order_id"),
    ("sale", "the trade number", "reference", "payment_operations WHERE txn_id"),
    ("machine", OWN_ID, "id", "machines WHERE id"),
    ("letter", OWN_ID, "id", "dead_letters WHERE id"),
)
_SEARCH = " UNION ALL ".join(
    f"""(SELECT {number} AS lookup, {column} COLLATE "C" AS id
         FROM {place} = ANY(%(spellings)s) LIMIT {MAX_MATCHES})"""
    for number, (_, _, column, place) in enumerate(_LOOKUPS)
)
KINDS = tuple(dict.fromkeys(kind for kind, *_ in _LOOKUPS))

# The journal's names for parts of a story. The rest of such a name is a reference to search for.
_KINDS_BY_ENTITY = {
    "checkout": ("cart",),
    "funder": ("user",),
    "page": ("user",),
    "attempt": ("order",),
    "wallet-payment": ("payment",),
    "transaction": ("transaction", "payment"),
    "mercadopago-order": ("sale",),
}


async def search(session: Session, settings: Settings, text: str) -> list[Match]:
    """`kind:` before a reference says the kind. An effect's key or a review's id is one too."""
    text = text.strip()
    if not text or not text.isprintable() or len(text) > 3 * MAX_ID_LENGTH:
        return []
    sql = """SELECT entity FROM effects WHERE key = %(key)s
             UNION ALL SELECT entity FROM reviews WHERE id = %(key)s"""
    text = await session.value(sql, key=text) or text
    prefix, _, rest = text.partition(":")
    found = []
    if rest and (prefix in KINDS or prefix in _KINDS_BY_ENTITY):
        reference = rest.partition(":")[2] if prefix == "attempt" else rest
        kinds = _KINDS_BY_ENTITY.get(prefix, (prefix,))
        found = [it for it in await _look_up(session, settings, reference) if it.kind in kinds]
        found = [it for it in found if it.id == reference] or found
    found = found or await _look_up(session, settings, text)
    has_history = """SELECT true FROM journal WHERE entity = %(it)s
                     UNION ALL SELECT true FROM effects WHERE entity = %(it)s LIMIT 1"""
    if not found and await session.value(has_history, it=text):
        return [Match("other", text, OWN_ID)]
    return found


async def _look_up(session: Session, settings: Settings, text: str) -> list[Match]:
    found, prefix = await _matches(session, settings, text), settings.moola_invoice_prefix
    if prefix and text[: len(prefix)].upper() == prefix.upper():
        by_invoice = await _matches(session, settings, text[len(prefix) :])
        found += [it for it in by_invoice if it.kind == "cart" and it not in found]
    return found


async def _matches(session: Session, settings: Settings, text: str) -> list[Match]:
    gateways = list(shop_gateways(settings, off_too=True))
    for spellings in ([text], [text.upper(), text.lower(), text.lstrip("#")]):
        matches: dict[tuple[str, str], Match] = {}
        rows = await session.rows(_SEARCH, spellings=spellings, gateways=gateways)
        for row in sorted(rows, key=lambda it: (_LOOKUPS[it["lookup"]][1] != OWN_ID, it["lookup"])):
            kind, found_by, *_ = _LOOKUPS[row["lookup"]]
            if row["id"]:
                matches.setdefault((kind, row["id"]), Match(kind, row["id"], found_by))
        if matches:
            return list(matches.values())[:MAX_MATCHES]
    return []
