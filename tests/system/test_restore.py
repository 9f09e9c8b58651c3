"""The procedure of docs/backup.md, with PostgreSQL's own dump and restore."""

import subprocess

from sqlalchemy import make_url

from ops.local.deployment import ROLES, eventually
from ops.local.postgres import program
from ops.local.roles import stop_all
from ops.sandbox.cardcom import Cardcom
from ops.sandbox.funder import Funder, row
from tests.support.system import caught_up, new_cart, paid, reaches, saves


def test_a_restored_backup_repeats_no_save_and_no_monthly_charge(own):
    own.start(*ROLES)
    url, dump = own.settings["DATABASE_URL"], own.folder / "paystream.dump"
    schema = make_url(url).query["options"].partition("=")[2]
    before, after, unsent = new_cart(), new_cart(), new_cart()
    funder = own.sandbox[Funder]
    funder.rows = [row("m-1", own.register_card("m-1"))]
    own.send(*paid(*before))
    reaches(own, before[0])
    subprocess.run([program("pg_dump"), "-Fc", "-n", schema, "-f", dump, url], check=True)

    own.send(*paid(*after))
    own.ask("billing", "run", "--period", "2027-02")
    reaches(own, after[0])
    eventually(lambda: funder.heard["billing/success"])
    charged = len(own.sandbox[Cardcom].transactions)
    caught_up(own)

    stop_all(own.roles[role] for role in ("sinks", "api"))
    own.send(*paid(*unsent))
    subprocess.run([program("pg_restore"), "--clean", "-d", url, dump], check=True)
    refused = own.command("run", "sinks", "--port", 0)
    assert refused.returncode == 2 and "has lost commits" in refused.stdout + refused.stderr
    own.ask("receivers", "pause", "all")
    own.ask("replay", "streams", "--from", "earliest")
    assert own.ask("effects", "doubt", "--reason", "restored") == {"doubted": 2}
    own.ask("receivers", "resume", "all")
    own.start("sinks", "api")

    reaches(own, after[0])
    own.ask("billing", "run", "--period", "2027-02")
    (charge,) = own.api("GET", "/api/billing/billing-history", params={"userId": "m-1"}).json()
    assert charge["succeeded"]
    (unknown,) = eventually(lambda: own.api("GET", "/v1/decisions").json()["rows"])
    assert unknown["entity"] == f"cart:{unsent[0]}"
    assert [len(saves(own, order)) for _, order in (before, after, unsent)] == [1, 1, 0]
    assert len(own.sandbox[Cardcom].transactions) == charged
