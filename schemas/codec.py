"""Events to and from Confluent-framed Avro: a zero byte, a four-byte schema id, the record."""

from collections.abc import Callable, Mapping
from functools import cache, partial
from io import BytesIO
from typing import Any, TypeVar

import fastavro
import msgspec

from schemas.compiled import Read, Write, compile_reader, compile_writer
from schemas.events import Event
from schemas.versions import BY_ID, versions_of

E = TypeVar("E", bound=Event)

_FRAME_BYTES = 5


class UndecodableError(ValueError):
    """These bytes will never be the expected record. The message quotes none of them."""


class Codec:
    """Writes the newest version of each record, and reads any version.

    `ids` maps built-in ids to those that an external registry gave the same schemas. `fetch`
    asks that registry about any other id: it returns None if there is no such schema, and
    raises if it cannot tell, so that an outage is not mistaken for a bad record.
    """

    def __init__(
        self,
        ids: Mapping[int, int] | None = None,
        fetch: Callable[[int], Any | None] | None = None,
    ) -> None:
        self._ids = dict(ids or {})
        self._built_in_ids = {theirs: ours for ours, theirs in self._ids.items()}
        self._fetch = fetch
        self._fetched: dict[int, Any] = {}
        self._writer_of = cache(self._framed_writer)

    def encode(self, event: Event) -> bytes:
        frame, write = self._writer_of(type(event))
        out = bytearray(frame)
        write(event, out)
        return bytes(out)

    def decode(self, record: type[E], data: bytes | None) -> E:
        if not data or len(data) < _FRAME_BYTES or data[0] != 0:
            raise UndecodableError("not Avro: the value lacks the zero byte and schema id")
        read = self._reader(int.from_bytes(data[1:_FRAME_BYTES]), _newest_id(record))
        try:
            fields, end = read(data, _FRAME_BYTES)
            event = msgspec.convert(fields, record)
        except msgspec.ValidationError as error:
            raise UndecodableError(f"not a valid {record.__name__}: {error}") from None
        except Exception as error:  # damaged input raises a dozen built-in types
            raise UndecodableError(
                f"not an Avro {record.__name__} ({type(error).__name__})"
            ) from None
        if end != len(data):
            raise UndecodableError(f"the {record.__name__} is cut short, or stray bytes follow it")
        return event

    def reframe(self, data: bytes) -> bytes:
        """Give bytes that `BUILT_IN` wrote the id that this codec would have used."""
        schema_id = int.from_bytes(data[:_FRAME_BYTES])
        return self._ids.get(schema_id, schema_id).to_bytes(_FRAME_BYTES) + data[_FRAME_BYTES:]

    def _framed_writer(self, record: type) -> tuple[bytes, Write]:
        schema_id = _newest_id(record)
        return self._ids.get(schema_id, schema_id).to_bytes(_FRAME_BYTES), _writer(schema_id)

    def _reader(self, written_with: int, wanted: int) -> Read:
        written_with = self._built_in_ids.get(written_with, written_with)
        if written_with == wanted:
            return _same_schema_reader(wanted)
        return partial(_resolve, self._writer_schema(written_with), _built_in(wanted))

    def _writer_schema(self, schema_id: int) -> Any:
        if schema_id in BY_ID:
            return _built_in(schema_id)
        if schema_id not in self._fetched:
            schema = self._fetch(schema_id) if self._fetch else None
            if schema is None:
                raise UndecodableError(f"unknown Avro schema id {schema_id}")
            try:
                self._fetched[schema_id] = _parse(schema)
            except Exception:
                raise UndecodableError(f"schema id {schema_id} is not an Avro schema") from None
        return self._fetched[schema_id]


BUILT_IN = Codec()
"""For bytes that rest outside Kafka, and must stay readable without any registry."""


@cache
def _newest_id(record: type) -> int:
    return versions_of(record)[-1].id


@cache
def _writer(schema_id: int) -> Write:
    return compile_writer(BY_ID[schema_id].schema)


@cache
def _same_schema_reader(schema_id: int) -> Read:
    return compile_reader(BY_ID[schema_id].schema)


def _resolve(writer: Any, reader: Any, data: bytes, at: int) -> tuple[Any, int]:
    buffer = BytesIO(data)
    buffer.seek(at)
    return fastavro.schemaless_reader(buffer, writer, reader), buffer.tell()


@cache
def _built_in(schema_id: int) -> Any:
    return _parse(BY_ID[schema_id].schema)


def _parse(schema: Any) -> Any:
    return fastavro.parse_schema(_without_logical_types(schema))


def _without_logical_types(node: Any) -> Any:
    """Keep times as integers here. The bytes are the same, and other readers get datetimes."""
    if isinstance(node, list):
        return [_without_logical_types(item) for item in node]
    if not isinstance(node, dict):
        return node
    if "logicalType" in node:
        return node["type"]
    return {key: _without_logical_types(value) for key, value in node.items()}
