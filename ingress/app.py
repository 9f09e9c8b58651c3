"""The webhook routes, as plain ASGI: a framework would cost half of the speed."""

import asyncio
import re
import time
from collections.abc import Sequence
from functools import cache
from typing import Any

from ingress.refusals import Refusals
from paystream import metrics, tracing
from paystream.catalogue import Routes, open_proofs
from paystream.errors import SignatureError, UnavailableError, UnusableError, describe
from paystream.ids import stable_id
from paystream.kafka.publisher import Publisher
from paystream.logs import log
from paystream.serving import Receive, Scope, Send, respond
from paystream.settings import Settings
from paystream.webhooks.body import MAX_BODY_BYTES
from paystream.webhooks.source import Answer, Delivery, Headers, Proof, Source
from schemas.events import DeadLetter
from schemas.topics import DEAD_LETTERS, UNHANDLED, Publication

CONSUMER = "ingress"
BODY_SECONDS = 30

_CHARSET = re.compile(rb'charset="?([\w-]{1,30})', re.IGNORECASE)
_CLOSE = ((b"connection", b"close"),)
_RETRY_LATER = ((b"retry-after", b"5"),)

_Proofs = Sequence[tuple[Proof, Sequence[bytes]]]


class _RefusalError(Exception):
    def __init__(
        self, status: int, outcome: str, cause: str, headers: tuple[tuple[bytes, bytes], ...] = ()
    ) -> None:
        self.status, self.outcome, self.cause, self.headers = status, outcome, cause, headers


class Webhooks:
    def __init__(self, settings: Settings, publisher: Publisher) -> None:
        self._routes = Routes(settings)
        self._publisher = publisher
        self.refusals = Refusals(publisher)
        self._proofs = {it.paths: open_proofs(it, settings) for it in self._routes.sources}

    def serves(self, path: str) -> bool:
        return self._routes.find(path) is not None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        found = self._routes.find(scope["path"])
        if found is None:
            await respond(send, 404, {"error": "no such route"})
            return
        source, path = found
        span = tracing.root("webhook", source.provider)
        try:
            outcome, answer = await self._take(source, path, scope, receive, span)
            await respond(send, *answer)
        except UnavailableError as error:
            outcome = "unavailable"
            await respond(send, 503, {"error": str(error)}, _RETRY_LATER)
        except _RefusalError as refusal:
            outcome = refusal.outcome
            self.refusals.note(source.provider, outcome, refusal.cause)
            await respond(send, refusal.status, {"error": refusal.cause}, refusal.headers)
        span.end(outcome)
        _counter(source.provider, outcome).inc()

    async def _take(
        self, source: Source, path: str, scope: Scope, receive: Receive, span: tracing.Span
    ) -> tuple[str, Answer]:
        if scope["method"] not in source.methods:
            raise _RefusalError(405, "wrong_method", "use POST", ((b"allow", b"POST"),))
        proofs: _Proofs = self._proofs[source.paths]
        if source.keyring:
            proofs = [(source.proofs[0], secrets)] if (secrets := source.keyring()) else []
        if not proofs:
            # Not a 4xx: the provider should keep resending until someone sets the secret.
            cause = f"this route is closed until {source.opened_by} is set"
            raise _RefusalError(503, "no_secret", cause, _RETRY_LATER)
        headers = dict(scope["headers"])
        body = await _read_body(headers, receive)
        delivery = Delivery(
            path, body, time.time_ns() // 1000, _charset(headers), scope["query_string"]
        )
        try:
            delivery = await _admitted(proofs, headers, delivery)
        except UnavailableError:
            raise
        except SignatureError as error:
            raise _RefusalError(401, "bad_signature", str(error)) from None
        except Exception as error:  # the fault is ours, so the provider should send it again
            log.error("cannot check a webhook", provider=source.provider, error=describe(error))
            raise UnavailableError("the signature could not be checked") from None

        try:
            publication = source.parse(delivery)
            record = self._publisher.encode(publication)
        except Exception as error:  # a fault in our parser must not lose an authentic webhook
            return await self._set_aside(source, delivery, error)
        if trace := span.trace:
            record = record._replace(trace=trace)
        await self._publisher.send((record,))
        if publication.topic is UNHANDLED:
            return "unhandled", Answer(source.accepted_status, {"status": "unhandled"})
        if source.acknowledge:
            return "accepted", source.acknowledge(delivery)
        return "accepted", _bare_answer(source.accepted_status)

    async def _set_aside(
        self, source: Source, delivery: Delivery, error: Exception
    ) -> tuple[str, Answer]:
        reason = describe(error)
        if not isinstance(error, UnusableError):
            reason = f"the parser failed: {reason}"
        letter = DeadLetter(
            id=stable_id(delivery.path, delivery.body),
            consumer=CONSUMER,
            reason=reason,
            received_at=delivery.received_at,
            payload=delivery.kept_body if source.keeps_body else b"",
            route=delivery.path,
            charset=delivery.charset,
        )
        publication = Publication(DEAD_LETTERS[CONSUMER], letter.id, letter)
        await self._publisher.send((self._publisher.encode(publication),))
        metrics.DEAD_LETTERS.labels(CONSUMER).inc()
        log.warning("dead letter", id=letter.id, consumer=CONSUMER, reason=reason)
        return "unusable", Answer(400, {"error": reason, "dead_letter": letter.id})


async def _admitted(proofs: _Proofs, headers: Headers, delivery: Delivery) -> Delivery:
    causes = []
    for proof, secrets in proofs:
        try:
            checked = proof.verify(secrets, headers, delivery)
            if isinstance(checked, tuple):
                return delivery._replace(signers=checked)
            if checked:
                await checked
            return delivery
        except SignatureError as error:
            causes.append(str(error))
    raise SignatureError(", and ".join(causes))


async def _read_body(headers: Headers, receive: Receive) -> bytes:
    declared = int(headers.get(b"content-length", 0))
    _check_size(declared)
    message = await receive()
    if declared and not message.get("more_body", True) and len(message["body"]) == declared:
        return bytes(message["body"])  # the usual case, spared the cost of a timer
    body = bytearray()
    try:
        async with asyncio.timeout(BODY_SECONDS):
            while message["type"] == "http.request":
                body += message["body"]
                _check_size(len(body))
                if not message["more_body"]:
                    return bytes(body)
                message = await receive()
    except TimeoutError:
        raise _RefusalError(408, "incomplete", "the body came too slowly", _CLOSE) from None
    raise _RefusalError(400, "incomplete", "the sender hung up", _CLOSE)


def _check_size(size: int) -> None:
    if size > MAX_BODY_BYTES:
        raise _RefusalError(413, "too_large", "the body is over 1 MiB")


def _charset(headers: Headers) -> str | None:
    content_type = headers.get(b"content-type", b"")
    match = _CHARSET.search(content_type)
    return match[1].decode() if match else None


_bare_answer = cache(Answer)  # a body would cost a second write


@cache
def _counter(provider: str, outcome: str) -> Any:
    return metrics.WEBHOOKS.labels(provider, outcome)
