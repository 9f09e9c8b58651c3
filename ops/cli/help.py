"""How `--help` is laid out."""

from typing import Any

import typer
from typer.core import TyperGroup, TyperOption

PANELS = {
    "Run it": ("demo", "dev", "run", "migrate", "doctor", "send"),
    "Look": ("status", "search", "show", "payments", "audit", "tail"),
    "Decide and mend": ("effects", "reviews", "dlq", "receivers", "replay", "erase"),
    "Check and export": ("reconcile", "export", "asyncapi"),
    "One flow": ("billing", "machines", "wallet"),
    "Move in": ("import", "adopt"),
}


class Commands(TyperGroup):
    """The top of the tree: its commands go in panels, and a flag anywhere shows no type."""

    def __init__(self, **given: Any) -> None:
        super().__init__(**given)
        placed = {name: panel for panel, names in PANELS.items() for name in names}
        self.commands = {name: self.commands[name] for name in (*placed, *self.commands)}
        for name, panel in placed.items():
            self.commands[name].rich_help_panel = panel  # type: ignore[attr-defined]

    def make_context(self, *given: Any, **named: Any) -> Any:
        _untype_flags(self)
        return super().make_context(*given, **named)


def _untype_flags(command: Any) -> None:
    """Typer shows `<bool>`, as if a flag took a value."""
    for option in command.get_params(typer.Context(command)):
        if isinstance(option, TyperOption) and option.is_flag:
            option.metavar = ""
    for child in getattr(command, "commands", {}).values():
        _untype_flags(child)
