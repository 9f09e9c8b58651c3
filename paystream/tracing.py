"""One trace from a webhook to its outside call. Until `start`, all of this does nothing.

The trace travels as a W3C `traceparent`: in a Kafka header, and then in the effect's row. Spans
hold no body, header or error message, and no trace context is taken from or sent to a provider.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from paystream.settings import Settings

HEADER = "traceparent"

by_origin: ContextVar[Mapping[str, str] | None] = ContextVar("by_origin", default=None)
"""The traces of the records being written, by position. An effect takes its origin's."""

_provider: Any = None


def is_on() -> bool:
    return _provider is not None


def start(settings: Settings, role: str) -> None:
    global _provider
    if settings.otel_exporter_otlp_endpoint is None:
        return
    from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter
    from opentelemetry.sdk.resources import Resource
    from opentelemetry.sdk.trace import TracerProvider, sampling
    from opentelemetry.sdk.trace.export import BatchSpanProcessor

    sampler = sampling.ParentBasedTraceIdRatio(settings.paystream_trace_share)
    _provider = TracerProvider(sampler, Resource.create({"service.name": f"paystream-{role}"}))
    exporter = OTLPSpanExporter(f"{settings.otel_exporter_otlp_endpoint}/v1/traces", timeout=3)
    _provider.add_span_processor(BatchSpanProcessor(exporter, schedule_delay_millis=1000))


def stop() -> None:
    global _provider
    if _provider is not None:
        _provider.shutdown()
        _provider = None


class Span:
    def __init__(self, span: Any = None) -> None:
        self._span = span if span is not None and span.is_recording() else None

    @property
    def trace(self) -> str | None:
        """What its children take as their parent. None if it is not sampled."""
        if self._span is None:
            return None
        context = self._span.get_span_context()
        return f"00-{context.trace_id:032x}-{context.span_id:016x}-01"

    def end(self, outcome: str | None = None) -> None:
        if self._span is not None:
            self._span.set_attributes({"paystream.outcome": outcome} if outcome else {})
            self._span.end()


NO_SPAN = Span()


def root(what: str, provider: str) -> Span:
    if _provider is None:
        return NO_SPAN
    from opentelemetry.trace import SpanKind

    tracer = _provider.get_tracer("paystream")
    return Span(tracer.start_span(f"{what} {provider}", kind=SpanKind.SERVER))


def child(name: str, parents: Sequence[str | None], kind: str, **attributes: str) -> Span:
    """Under the last of the parents, and linked to the others: a join has several."""
    if _provider is None or not any(parents):
        return NO_SPAN
    from opentelemetry import trace
    from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

    extract = TraceContextTextMapPropagator().extract
    *others, last = (extract({HEADER: parent}) for parent in parents if parent)
    span = _provider.get_tracer("paystream").start_span(
        name,
        last,
        trace.SpanKind[kind.upper()],
        {f"paystream.{key}": value for key, value in attributes.items()},
        [trace.Link(trace.get_current_span(it).get_span_context()) for it in others],
    )
    return Span(span)


def in_headers(headers: Any) -> str | None:
    for name, value in headers or ():
        if name == HEADER and value and len(value) == 55 and value.isascii():
            return str(value.decode())
    return None


@contextmanager
def writing(consumer: str, traces: Mapping[str, str]) -> Iterator[None]:
    """A span for each traced record, under which the effects planned meanwhile will run."""
    spans = {
        at: child(f"plan {consumer}", [it], "consumer", record=at) for at, it in traces.items()
    }
    token = by_origin.set({at: span.trace for at, span in spans.items() if span.trace})
    try:
        yield
    finally:
        by_origin.reset(token)
        for span in spans.values():
            span.end()
