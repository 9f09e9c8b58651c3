"""A form's fields, and the one file that may come with them."""

from email import policy
from email.parser import BytesParser
from urllib.parse import parse_qsl

from fastapi import Request
from starlette.datastructures import MultiDict

from api.bodies import read_body
from paystream.errors import UnusableError

MAX_FIELDS = 1000

_MAX_PARTS = 10


async def read_form(request: Request, may_have_a_file: bool) -> tuple[MultiDict, bytes | None]:
    body, kind = await read_body(request), request.headers.get("content-type", "")
    upload = None
    if may_have_a_file and kind.lower().startswith("multipart/form-data"):
        parts = _parts(kind, body)
        upload = parts.pop("file", None)
        fields = [(name, value.decode(errors="replace")) for name, value in parts.items()]
    else:
        try:
            fields = parse_qsl(body.decode(errors="replace"), max_num_fields=MAX_FIELDS)
        except ValueError:
            raise UnusableError(f"the form has over {MAX_FIELDS} fields") from None
    # PostgreSQL takes no NUL.
    return MultiDict([(name, value.replace("\0", "")) for name, value in fields]), upload


def _parts(kind: str, body: bytes) -> dict[str, bytes]:
    head = f"Content-Type: {kind}\r\n\r\n".encode("latin-1")
    parser = BytesParser(policy=policy.compat32)
    boundary = (parser.parsebytes(head).get_boundary() or "").encode(errors="replace")
    if not boundary or body.count(b"--" + boundary) > _MAX_PARTS + 1:
        raise UnusableError("the form is malformed")
    try:
        message = parser.parsebytes(head + body)
    except RecursionError:
        raise UnusableError("the form is malformed") from None
    if message.defects:  # such as a missing end, where the upload was cut off
        raise UnusableError("the form is malformed")
    return {
        str(part.get_param("name", header="content-disposition")): data
        for part in message.walk()
        if isinstance(data := part.get_payload(decode=True), bytes)
    }
