"""An ASGI app that does nothing, on the ingress's own server and settings."""

import sys

import uvloop

from paystream.serving import Receive, Scope, Send, listen, quiet_server


async def app(_scope: Scope, _receive: Receive, send: Send) -> None:
    headers = [(b"content-length", b"0")]
    await send({"type": "http.response.start", "status": 202, "headers": headers})
    await send({"type": "http.response.body"})


if __name__ == "__main__":
    uvloop.run(quiet_server(app).serve([listen("127.0.0.1", int(sys.argv[1]))]))
