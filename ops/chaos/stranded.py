"""How many calls each killed sink left unknown, against the most that it may."""

from collections import Counter
from collections.abc import Iterator, Mapping

import psycopg

from paystream.effects.slots import OPEN_PER_SLOT

_REPORTS = """FROM journal j WHERE (j.entity, j.subject) = (e.entity, e.key)
              AND j.event ~ '^(call|lookup) '"""
_IN_FLIGHT = f"""SELECT key, sends, (SELECT count(*) {_REPORTS}) FROM effects e
                 WHERE state = 'in_flight' AND due_at > now()"""
# The sink that lived has reported its calls since. The dead one's were looked up, or given up.
_NEVER_REPORTED = f"""
    SELECT receiver FROM unnest(%s::text[], %s::int[]) AS it(key, reports)
    JOIN effects e USING (key)
    WHERE coalesce((SELECT event {_REPORTS} ORDER BY seq OFFSET it.reports LIMIT 1), '') !~ '^call'
"""


class Stranded:
    def __init__(self, database_url: str) -> None:
        self._url = database_url
        self._seen: set[tuple[str, int]] = set()
        self._kills: list[dict[str, int]] = []

    def note_a_kill(self) -> None:
        """Just after it. One during which PostgreSQL is down goes uncounted."""
        try:
            with psycopg.connect(self._url) as connection:
                rows = connection.execute(_IN_FLIGHT).fetchall()
        except psycopg.OperationalError:
            return
        self._kills.append({key: n for key, sends, n in rows if (key, sends) not in self._seen})
        self._seen.update((key, sends) for key, sends, _ in rows)

    def most(self) -> Counter[str]:
        """By receiver, of any one kill. Ask once all has come to rest."""
        most: Counter[str] = Counter()
        with psycopg.connect(self._url) as connection:
            for kill in self._kills:
                rows = connection.execute(_NEVER_REPORTED, [list(kill), list(kill.values())])
                most |= Counter(receiver for (receiver,) in rows)
        return most


def over_the_bound(most: Mapping[str, int], slots: Mapping[str, int]) -> Iterator[str]:
    for receiver, count in most.items():
        if count > OPEN_PER_SLOT * slots[receiver]:
            yield f"{count} calls to {receiver}, which has {slots[receiver]} slots"
