"""A body that a person has edited while its private values were masked, made whole again.

A mask gets the value that the original has in the same place. Where that could be either of two
values, or is none, the edit is refused. Neither text has to be valid JSON.
"""

import json
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from decimal import Decimal
from functools import cached_property
from typing import NamedTuple

from paystream.errors import UnusableError
from paystream.privacy import MASK, field_in, is_mask, masked_text

_MAX_DEPTH = 40
_MAX_CANDIDATES = 100
_TOKEN = re.compile(
    r"""(?P<string>"(?:[^"\\]|\\.)*"?)(?P<colon>\s*:)?|\[redacted\]
        |(?P<open>[{\[])|(?P<close>[}\]])|[^\s"{}\[\],:]+""",
    re.DOTALL | re.VERBOSE | re.IGNORECASE,
)
_UNREADABLE = object()


class Correction(NamedTuple):
    body: bytes
    fields: list[str]
    """The names of those that were changed, added or removed."""


@dataclass(eq=False)
class _Node:
    source: str
    start: int
    end: int
    opener: str = ""
    """Empty for a single value."""
    children: list[tuple[str, "_Node"]] = field(default_factory=list)
    """With its key. Broken JSON can have several values under one."""

    @property
    def text(self) -> str:
        return self.source[self.start : self.end]

    @cached_property
    def value(self) -> object:
        return _UNREADABLE if self.opener else _decoded(self.text)

    @cached_property
    def is_mask(self) -> bool:
        value = self.value
        return not self.opener and is_mask(value if isinstance(value, str) else self.text)

    @cached_property
    def has_mask(self) -> bool:
        return self.is_mask or any(child.has_mask for _, child in self.children)

    def children_like(self, key: str, other: "_Node") -> list["_Node"]:
        """Stray words beside a list or an object say nothing about what is inside it."""
        return [it for it in self._by_key.get(key, ()) if other.opener in ("", it.opener)]

    @cached_property
    def _by_key(self) -> dict[str, list["_Node"]]:
        grouped = defaultdict(list)
        for key, child in self.children:
            grouped[key].append(child)
        return dict(grouped)

    @cached_property
    def look(self) -> tuple[object, ...]:
        """What a person sees of it, whatever its layout and the order of its keys."""
        shown = _values(_parse(masked_text(self.text)))
        return tuple(sorted(shown.items(), key=lambda pair: pair[0]))

    @property
    def id(self) -> object:
        ids = [node.value for key, node in self.children if key.lower() == "id"]
        return ids[0] if len(ids) == 1 and ids[0] not in (_UNREADABLE, "", MASK) else None


def correct(original: str, edited: str) -> Correction:
    before, after = _parse(original), _parse(edited)
    pieces: list[str] = []
    at = 0
    for mask, value in _originals(after, [before], ""):
        pieces += edited[at : mask.start], value
        at = mask.end
    whole = "".join([*pieces, edited[at:]])
    old, new = _values(before), _values(_parse(whole))
    changed = [name or "the body" for name in new | old if old.get(name) != new.get(name)]
    return Correction(whole.encode(), changed)


def _originals(node: _Node, candidates: list[_Node], name: str) -> Iterator[tuple[_Node, str]]:
    """Each mask in it, in the order of the text. `candidates` are what it may have been."""
    if node.is_mask:
        yield node, _original(node, candidates, name or "the body")
        return
    if len(candidates) > _MAX_CANDIDATES or any(it.opener != node.opener for it in candidates):
        candidates = []
    items = _Items(node, candidates) if node.opener == "[" and node.has_mask else None
    for number, (key, child) in enumerate(node.children):
        if is_mask(key):
            raise UnusableError(f"{name or 'the body'}: one of its keys is a mask")
        if items:
            earlier, place = items.like(number) if child.has_mask else [], f"{name}[{number}]"
        else:
            found = [it.children_like(key, child) for it in candidates]
            earlier = [one for several in found for one in several] if all(found) else []
            place = _place(node, name, key, number)
        yield from _originals(child, earlier, place)


def _original(mask: _Node, candidates: list[_Node], name: str) -> str:
    texts = {candidate.text for candidate in candidates}
    if len(texts) == 1 and candidates[0].value is not _UNREADABLE:
        if mask.value in (MASK, candidates[0].value):
            return texts.pop()
        why = "a mask is mixed with other text, or stands for a name"
    elif len(texts) == 1:
        why = "the value behind this mask is damaged"
    elif texts:
        why = "this mask could stand for more than one value"
    else:
        why = "the letter has no value in the place of this mask"
    raise UnusableError(f"{name}: {why}. Type the real value, or leave the field out")


class _Items:
    """Which item of an original list each edited one was. Items can be moved, added and removed."""

    def __init__(self, edited: _Node, originals: list[_Node]) -> None:
        self._new = [item for _, item in edited.children]
        self._old = [item for it in originals for _, item in it.children]
        self._any = _distinct(self._old)
        self._is_in_place = (
            len(originals) == 1
            and len(self._old) == len(self._new)
            and sum(a.look != b.look for a, b in zip(self._old, self._new, strict=True)) <= 1
        )
        by_id, by_look = defaultdict(list), defaultdict(list)
        for item in self._old:
            by_id[item.id].append(item)
            by_look[item.look].append(item)
        self._by_id = {key: _distinct(items) for key, items in by_id.items() if key is not None}
        self._by_look = {key: _distinct(items) for key, items in by_look.items()}

    def like(self, number: int) -> list[_Node]:
        item = self._new[number]
        if self._is_in_place:
            old = self._old[number]
            return [old] if item.id == old.id else [old, *self._by_id.get(item.id, ())]
        return self._by_look.get(item.look) or self._by_id.get(item.id) or self._any


def _distinct(nodes: list[_Node]) -> list[_Node]:
    return list({node.text: node for node in nodes}.values())[: _MAX_CANDIDATES + 1]


def _parse(text: str) -> _Node:
    """What is nested too deep counts as part of the list or object around it."""
    root = _Node(text, 0, len(text), "(")
    stack, keys, too_deep = [root], [""], 0
    for token in _TOKEN.finditer(text):
        if too_deep or (token["open"] and len(stack) > _MAX_DEPTH):
            too_deep += bool(token["open"]) - bool(token["close"])
        elif token["close"]:
            if len(stack) > 1:
                stack.pop().end = token.end()
                keys.pop()
        elif token["colon"]:
            key = _decoded(token["string"])
            keys[-1] = key if isinstance(key, str) else token["string"]
        else:
            end = len(text) if token["open"] else token.end()
            node = _Node(text, token.start(), end, token["open"] or "")
            stack[-1].children.append((keys[-1], node))
            if node.opener:
                stack.append(node)
                keys.append("")
    return root


def _decoded(token: str) -> object:
    try:
        return json.loads(token, parse_float=Decimal, parse_int=Decimal, parse_constant=_refuse)
    except (ValueError, ArithmeticError):
        return _UNREADABLE


def _refuse(_constant: str) -> object:
    return _UNREADABLE


def _place(parent: _Node, name: str, key: str, number: int) -> str:
    if parent.opener == "[":
        return f"{name}[{number}]"
    return field_in(name, key) if key else name


def _values(root: _Node) -> dict[str, tuple[object, ...]]:
    """Every single value, by the name of its field."""
    found: defaultdict[str, list[object]] = defaultdict(list)

    def visit(node: _Node, name: str) -> None:
        if not node.opener:
            found[name].append(node.text if node.value is _UNREADABLE else node.value)
        for number, (key, child) in enumerate(node.children):
            visit(child, _place(node, name, key, number))

    visit(root, "")
    return {name: tuple(values) for name, values in found.items()}
