"""TCN's third-party protocol, V2.5: one address, and a function code in each request."""

from contextlib import suppress
from typing import Literal
from urllib.parse import parse_qsl

from paystream.errors import UnusableError
from paystream.webhooks.body import read_json, read_text
from paystream.webhooks.fields import Fields

PATH = "/api/integrations/tcn/payments/init"
SLOT_REPORT, COMMAND_POLL, DISPENSE_RESULT, QR_REQUEST, PAID_POLL = (
    "1000",
    "4000",
    "5000",
    "8000",
    "9000",
)

Result = Literal["dispensed", "failed", "unknown"]

_RESULTS: dict[str | None, Result] = {
    "0": "dispensed",
    "1": "failed",
    "2": "dispensed",
    "3": "failed",
}


def read_request(body: bytes) -> Fields:
    """A form or JSON, whatever the sender calls it. Ask for `tradeno`, `machineid` and so on."""
    try:
        text = read_text(body, None).strip()
    except UnusableError:
        text = body.decode(errors="replace")  # a product's name in the firmware's own encoding
    try:
        is_json = text.startswith("{")
        pairs = read_json(text.encode()).items() if is_json else parse_qsl(text, max_num_fields=200)
    except ValueError:
        raise UnusableError("the form has over 200 fields") from None
    values: dict[str, object] = {}
    for name, value in pairs:
        if values.setdefault(name.lower().replace("_", "").strip(), value) != value:
            raise UnusableError(f"{name[:40]!r} is given twice, with different values")
    return Fields(values)


def result_of(request: Fields) -> Result:
    with suppress(UnusableError):
        return _RESULTS.get(request.text("status"), "unknown")
    return "unknown"


def echo(request: Fields, *names: str) -> dict[str, str]:
    """These fields of the request, as a reply repeats them."""
    repeated = {}
    for name in names:
        with suppress(UnusableError):
            repeated[name] = request.text(name.lower()) or ""
    return repeated


def yes(**fields: str) -> dict[str, str]:
    return {"Status": "0", "Err": "ok", **fields}


def no(reason: str, **fields: str) -> dict[str, str]:
    """A refusal, an unpaid sale or an idle poll. It too goes with HTTP 200."""
    return {"Status": "1", "Err": reason, **fields}
