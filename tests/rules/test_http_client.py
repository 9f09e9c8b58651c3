"""What goes on the wire, and what each way of failing is called."""

import asyncio
import gzip
from contextlib import asynccontextmanager

import httpx
import pytest
from hypothesis import given
from hypothesis import strategies as st
from yarl import URL

from ops.local.process import LOOPBACK, free_port
from paystream.errors import NoReplyError, NotSentError
from paystream.http import HttpClient, _address


def answer(body=b"", status=200, *headers):
    head = [b"HTTP/1.1 %d X" % status, b"Content-Length: %d" % len(body), *headers]
    return b"\r\n".join([*head, b"", body])


@asynccontextmanager
async def server(*answers, timeout=30):
    """It hangs up after the last. None is silence. Yields a way to POST, and the heads heard."""
    heard, client = [], HttpClient(timeout)

    async def serve(reader, writer):
        for it in answers:
            heard.append(await reader.readuntil(b"\r\n\r\n"))
            await reader.read() if it is None else writer.write(it)
        writer.close()

    async with await asyncio.start_server(serve, LOOPBACK, port := free_port()):
        yield lambda path="/": client.send("POST", f"http://{LOOPBACK}:{port}{path}"), heard
        await client.close()


async def test_a_closed_port_is_never_sent():
    client = HttpClient(30)
    with pytest.raises(NotSentError):
        await client.send("POST", f"http://{LOOPBACK}:{free_port()}/save", b"{}")
    await client.close()


@pytest.mark.parametrize(
    "last",
    [
        b"",
        b"nonsense\r\n\r\n",
        answer(b"whole")[:-2],
        answer(b"plain", 200, b"Content-Encoding: gzip"),
    ],
    ids=["hung up", "not HTTP", "cut short", "not gzip"],
)
async def test_a_broken_answer_on_a_reused_connection_is_unknown_and_not_sent_again(last):
    async with server(answer(), last) as (post, heard):
        await post()
        with pytest.raises(NoReplyError):
            await post()
    assert len(heard) == 2


async def test_silence_is_unknown():
    async with server(None, timeout=1) as (post, _):
        with pytest.raises(NoReplyError, match="no answer within 1 s"):
            await post()


async def test_an_answer_is_unpacked_up_to_the_limit(monkeypatch):
    monkeypatch.setattr("paystream.http.MAX_REPLY_BYTES", 1000)
    packed = (answer(gzip.compress(b"x" * n), 200, b"Content-Encoding: gzip") for n in (1000, 1001))
    async with server(*packed) as (post, _):
        assert (await post()).body == b"x" * 1000
        with pytest.raises(NoReplyError, match="is over"):
            await post()


async def test_no_redirect_or_cookie_is_followed_and_escapes_stay():
    moved = answer(b"", 307, b"Location: /other", b"Set-Cookie: a=b")
    async with server(moved, answer(b"", 429, b"retry-after: 7")) as (post, heard):
        assert (await post("/a%2Fb c?d=%3D")).status == 307
        assert (await post()).retry_after == 7
    assert heard[0].startswith(b"POST /a%2Fb%20c?d=%3D HTTP/1.1")
    assert b"content-length: 0" in heard[0].lower() and b"cookie" not in heard[1].lower()


@given(st.sampled_from(["", ":80", ":443", ":8080"]), st.text("aZ0_-/.%é ?", max_size=8))
def test_an_address_is_read_as_httpx_reads_it(port, path):
    for url in (f"{scheme}://a.test{port}/{path}" for scheme in ("http", "https")):
        assert str(_address(url)) == str(URL(str(httpx.URL(url)), encoded=True))
