"""An SMTP server. Its HTTP side only shows what has arrived."""

import asyncio
from email import message_from_bytes, policy
from pathlib import Path
from typing import ClassVar

from aiosmtpd.smtp import SMTP, Envelope

from ops.local.process import LOOPBACK, free_port
from ops.sandbox.server import Provider


class Mail(Provider):
    name = "Mail"
    url_setting = "RECEIPT_SMTP_URL"
    credentials: ClassVar = {"RECEIPT_FROM": "receipts@shop.example"}
    routes = ()

    def __init__(self, port: int, journal: Path | None = None) -> None:
        super().__init__(port, journal)
        self.inbox: list[dict[str, str]] = []
        self._smtp_port = free_port(journal and journal.with_suffix(".smtp-port"))
        self._smtp: asyncio.Server | None = None
        self.url = f"smtp://{LOOPBACK}:{self._smtp_port}"

    def state(self) -> object:
        return self.inbox

    async def handle_DATA(self, _server: SMTP, _session: object, envelope: Envelope) -> str:  # noqa: N802
        mail = message_from_bytes(envelope.original_content or b"", policy=policy.default)
        said = {"subject": mail["Subject"], "text": mail.get_content()}
        self.inbox.append({"to": ",".join(envelope.rcpt_tos), **said})
        return "250 OK"

    async def start(self) -> None:
        await super().start()
        self._smtp = await asyncio.get_running_loop().create_server(
            lambda: SMTP(self, hostname="sandbox"), LOOPBACK, self._smtp_port
        )

    async def stop(self) -> None:
        if self._smtp:
            self._smtp.close()
        await super().stop()
