"""docs/switching.md, command by command, with the droplet's table in PostgreSQL."""

import json
import re
import shlex
from pathlib import Path

import psycopg

from ops.local.deployment import eventually
from ops.local.infra import isolated
from ops.sandbox import droplet
from ops.sandbox.bydesign import ByDesign
from ops.sandbox.webhooks import line, p2m, synced
from tests.support.droplet import exported
from tests.support.system import caught_up, reaches, saves

PAGE = (Path(__file__).parents[2] / "docs" / "switching.md").read_text()


class Operator:
    def __init__(self, running, rails_url):
        self.running = running
        self.databases = {"$RAILS_DB": rails_url, "$DATABASE_URL": running.settings["DATABASE_URL"]}

    def follow(self, heading, *steps):
        """Returns what the commands of these steps printed."""
        section = PAGE.partition(f"## {heading}\n")[2].partition("\n## ")[0]
        texts = re.split(r"^\d\. ", section, flags=re.MULTILINE)
        lines = (
            it for n in steps for it in re.findall(r"^ +(?:paystream|psql) .*", texts[n], re.M)
        )
        return [self._run(*shlex.split(it)) for it in lines]

    def _run(self, program, *words):
        if program == "psql":
            return self.psql(words[0], words[2])
        result = self.running.command(*words)
        assert result.returncode == 0, result.stderr
        return result.stdout

    def psql(self, database, statement):
        with psycopg.connect(self.databases[database]) as connection, connection.cursor() as cursor:
            copy = re.fullmatch(r"\\(copy .*) (to|from) '(\S+)' (csv.*)", statement)
            if not copy:
                return cursor.execute(statement).rownumber is not None and cursor.fetchall()
            file, is_out = self.running.folder / copy[3], copy[2] == "to"
            with cursor.copy(
                f"{copy[1]} {'to stdout' if is_out else 'from stdin'} {copy[4]}"
            ) as it:
                return file.write_bytes(b"".join(it)) if is_out else it.write(file.read_bytes())

    def seed(self, *rows):
        self.psql("$RAILS_DB", droplet.TABLE)
        (self.running.folder / "seed.csv").write_bytes(exported(*rows).getvalue())
        columns = ", ".join(rows[0])
        self.psql("$RAILS_DB", f"\\copy moola_payments ({columns}) from 'seed.csv' csv header")


def test_switching_over_going_back_and_switching_again_saves_nothing_twice(own, servers):
    own.start("ingress", "api", "streams", "sinks")
    bydesign = own.sandbox[ByDesign]
    with isolated(servers, prefix="") as rails:
        operator = Operator(own, rails["DATABASE_URL"])
        operator.seed(
            droplet.row("recorded", "recorded", line("R"), order=1),
            droplet.row("paid", "pending", line("P"), order=None, fluid_order_id="9002"),
            droplet.row("ordered", "pending", order=3, kyc=None),
            droplet.row("failed", "failed", line("F"), order=4),
        )
        resent = p2m("recorded", line("R")), synced("recorded", 1), p2m("failed", line("F"))
        operator.follow("On the day", 1)
        own.send(*resent, synced(None, 2, id=9002), p2m("new", line("N")), synced("new", 5))
        reaches(own, "recorded", "matched")

        _, preview, _, [(count,)], _, check, _, _ = operator.follow("On the day", 4, 5, 6, 7)

        assert ("New: 4." in preview, f"Rows: {count}. New: 0." in check) == (True, True)
        own.send(*resent, p2m("ordered", line("O")))
        eventually(lambda: sorted(bydesign.posted) == [2, 3, 5], what="the open carts to be posted")
        for consumer in ("streams", "bydesign"):
            assert own.ask("replay", consumer, "--from", "yesterday")["counts"].get("new", 0) == 0
        caught_up(own)
        assert [it["key"] for it in own.ask("effects", "list")] == ["bydesign:save:4:F"]
        assert [len(saves(own, order)) for order in (1, 2, 3, 4, 5)] == [0, 1, 1, 0, 1]

        own.send(p2m("back", line("B")), p2m("back", line("B", status="Refunded")))
        eventually(lambda: own.cart("back").get("reviews"), what="the refund to be asked about")
        *_, from_moola, from_fluid = operator.follow("The way back", 1, 2, 4)

        statuses = operator.psql("$RAILS_DB", "SELECT status FROM moola_payments")
        bodies = [
            json.loads(it)["value"]["raw_body"] for it in (from_moola + from_fluid).splitlines()
        ]
        assert (statuses, {it.body.decode() for it in resent} <= set(bodies)) == ([(3,)] * 6, True)
        *_, check, _, _ = operator.follow("On the day", 1, 4, 5, 6, 7)
        assert (len(bydesign.saves), "Rows: 6. New: 0." in check) == (3, True)
