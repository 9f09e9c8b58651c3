"""One monthly run over 20,000 users: how busy it keeps Cardcom's slots, and its memory."""

import psycopg

from ops.bench.bench import Bench, check, peak_mb, peak_of_a_command
from ops.local.deployment import Deployment, eventually
from ops.sandbox.cardcom import Cardcom
from ops.sandbox.funder import Funder, row
from ops.sandbox.server import Fault
from paystream.billing.cards import seal
from paystream.providers.cardcom.replies import CardSecret
from paystream.settings import load_settings
from paystream.vault import Vault

_USERS = 20_000
_SLOTS = 64
_CALL_SECONDS = 0.4
_RUN = "billing", "run", "--period", "2027-02"


def a_large_run(bench: Bench) -> None:
    with bench.deployment("sinks", CARDCOM_CONCURRENCY=str(_SLOTS)) as running:
        cardcom, funder = running.sandbox[Cardcom], running.sandbox[Funder]
        tokens = {f"m-{number}": f"{number:036}" for number in range(_USERS)}
        _store_cards(running, tokens)
        cardcom.tokens.update(tokens.values())
        cardcom.faults = [Fault("transact", delay=_CALL_SECONDS)]

        funder.rows = [row(user, token, eligible=False) for user, token in tokens.items()]
        list_alone = peak_of_a_command(running, *_RUN)
        funder.rows = [row(user, token) for user, token in tokens.items()]
        whole_run = peak_of_a_command(running, *_RUN)
        eventually(lambda: len(funder.heard["billing/success"]) >= _USERS, 120, "FUNDER")

        charged = sorted(made["Token"] for made in cardcom.transactions)
        check(charged == sorted(tokens.values()), "not one charge for each user")
        times = [made["At"] for made in cardcom.transactions]
        open_for = max(times) + _CALL_SECONDS - min(times)
        bench.ratios["billing_slots_busy"] = _USERS * _CALL_SECONDS / (_SLOTS * open_for)
        bench.ratios["billing_memory_vs_list"] = whole_run / list_alone
        bench.runs["billing peak MB"] = {
            "a run that charges nobody": list_alone,
            "a run that charges all": whole_run,
            "sinks": peak_mb(running.roles["sinks"]),
        }


def _store_cards(running: Deployment, tokens: dict[str, str]) -> None:
    vault = Vault(load_settings(running.settings))
    columns = "user_id, page_id, sealed, monthly_minor, currency"
    with (
        psycopg.connect(running.settings["DATABASE_URL"]) as connection,
        connection.cursor().copy(f"COPY cards ({columns}) FROM STDIN") as copy,
    ):
        for user, token in tokens.items():
            copy.write_row((user, user, seal(vault, CardSecret(token, "0430")), 6490, "ILS"))
