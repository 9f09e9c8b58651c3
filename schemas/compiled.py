"""Avro's binary form for our own schemas, as straight-line Python made once for each schema.

fastavro walks the schema for every value, which was a third of the pipeline's time. It still
reads other writers' schemas, and a property test holds these functions to the same bytes.
Only the schemas in this package are ever compiled.
"""

from collections.abc import Callable
from itertools import count
from typing import Any

Write = Callable[[Any, bytearray], None]
Read = Callable[[bytes, int], tuple[dict[str, Any], int]]


def compile_writer(schema: dict[str, Any]) -> Write:
    """`write(event, out)` appends the event."""
    write: Write = _define("value, out", _Writer().lines(schema, "value"))
    return write


def compile_reader(schema: dict[str, Any]) -> Read:
    """`read(data, at)` returns the fields and where they end, which may be past the data."""
    read: Read = _define("data, at", [*_Reader().lines(schema, "value"), "return value, at"])
    return read


class _Compiler:
    def __init__(self) -> None:
        self._named: dict[str, Any] = {}
        self._numbers = count()

    def lines(self, schema: Any, value: str) -> list[str]:
        if isinstance(schema, list):
            if len(schema) != 2 or schema[0] != "null":
                raise NotImplementedError("the only union is [null, something]")
            return self._optional(schema[1], value)
        schema = self._named.get(schema, {"type": schema}) if isinstance(schema, str) else schema
        if "name" in schema:
            self._named[schema["name"]] = schema
        kind = "long" if schema["type"] == "int" else schema["type"]
        lines: list[str] = getattr(self, f"_{kind}")(schema, value)
        return lines

    def _optional(self, schema: Any, value: str) -> list[str]:
        raise NotImplementedError

    def _variable(self) -> str:
        return f"v{next(self._numbers)}"


class _Writer(_Compiler):
    def _record(self, schema: Any, value: str) -> list[str]:
        lines = []
        for field in schema["fields"]:
            item = self._variable()
            lines += [f"{item} = {value}.{field['name']}", *self.lines(field["type"], item)]
        return lines

    def _optional(self, schema: Any, value: str) -> list[str]:
        present = ["out.append(2)", *self.lines(schema, value)]
        return [f"if {value} is None: out.append(0)", "else:", *_indent(present)]

    def _array(self, schema: Any, value: str) -> list[str]:
        item = self._variable()
        each = [f"for {item} in {value}:", *_indent(self.lines(schema["items"], item))]
        return [f"if {value}:", *_indent([*self._size(value), *each]), "out.append(0)"]

    def _enum(self, schema: Any, value: str) -> list[str]:
        return [f"write_long({tuple(schema['symbols'])!r}.index({value}), out)"]

    def _string(self, schema: Any, value: str) -> list[str]:
        return [f"raw = {value}.encode()", *self._bytes(schema, "raw")]

    def _bytes(self, _schema: Any, value: str) -> list[str]:
        return [*self._size(value), f"out += {value}"]

    def _long(self, _schema: Any, value: str) -> list[str]:
        return [f"write_long({value}, out)"]

    def _boolean(self, _schema: Any, value: str) -> list[str]:
        return [f"out.append({value})"]

    def _size(self, value: str) -> list[str]:
        return [f"n = len({value})", "out.append(n << 1) if n < 64 else write_long(n, out)"]


class _Reader(_Compiler):
    def _record(self, schema: Any, value: str) -> list[str]:
        items = {field["name"]: self._variable() for field in schema["fields"]}
        lines = [line for f in schema["fields"] for line in self.lines(f["type"], items[f["name"]])]
        return [*lines, f"{value} = {{{', '.join(f'{k!r}: {v}' for k, v in items.items())}}}"]

    def _optional(self, schema: Any, value: str) -> list[str]:
        return [
            "n = data[at]; at += 1",
            f"if n == 0: {value} = None",
            "elif n != 2: raise ValueError",
            "else:",
            *_indent(self.lines(schema, value)),
        ]

    def _array(self, schema: Any, value: str) -> list[str]:
        item = self._variable()
        each = [*self.lines(schema["items"], item), f"{value}.append({item})"]
        block = [
            "n, at = read_long(data, at)",
            "if n < 0: n, at = -n, read_long(data, at)[1]",  # the block's size in bytes follows
            "for _ in range(n):",
            *_indent(each),
        ]
        return [f"{value} = []", "while data[at]:", *_indent(block), "at += 1"]

    def _enum(self, schema: Any, value: str) -> list[str]:
        return [*self._size(), f"{value} = {tuple(schema['symbols'])!r}[n]"]

    def _string(self, _schema: Any, value: str) -> list[str]:
        return [*self._size(), f"{value} = data[at:(at := at + n)].decode()"]

    def _bytes(self, _schema: Any, value: str) -> list[str]:
        return [*self._size(), f"{value} = data[at:(at := at + n)]"]

    def _long(self, _schema: Any, value: str) -> list[str]:
        return [f"{value}, at = read_long(data, at)"]

    def _boolean(self, _schema: Any, value: str) -> list[str]:
        return [f"{value} = data[at] != 0; at += 1"]

    def _size(self) -> list[str]:
        return [
            "n = data[at]",
            "if n & 0x81: n, at = read_size(data, at)",
            "else: n >>= 1; at += 1",
        ]


def _write_long(number: int, out: bytearray) -> None:
    zigzag = (number << 1) ^ (number >> 63)
    if zigzag >> 64:
        raise OverflowError("an Avro long has 64 bits")
    while zigzag > 0x7F:
        out.append(zigzag & 0x7F | 0x80)
        zigzag >>= 7
    out.append(zigzag)


def _read_long(data: bytes, at: int) -> tuple[int, int]:
    zigzag = shift = 0
    for byte in data[at : at + 10]:
        zigzag |= (byte & 0x7F) << shift
        if byte < 0x80:
            if zigzag >> 64:
                break
            return (zigzag >> 1) ^ -(zigzag & 1), at + shift // 7 + 1
        shift += 7
    raise ValueError("a long is cut short, or has over 64 bits")


def _read_size(data: bytes, at: int) -> tuple[int, int]:
    size, at = _read_long(data, at)
    if size < 0:
        raise ValueError("a size is negative")
    return size, at


def _indent(lines: list[str]) -> list[str]:
    return [f"    {line}" for line in lines]


def _define(parameters: str, body: list[str]) -> Any:
    names: dict[str, Any] = {
        "write_long": _write_long,
        "read_long": _read_long,
        "read_size": _read_size,
    }
    exec("\n".join([f"def compiled({parameters}):", *_indent(body)]), names)
    return names["compiled"]
