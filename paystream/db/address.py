"""DATABASE_URL, as libpq, SQLAlchemy, Prisma and JDBC users write it."""

import re
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import unquote

import psycopg
from psycopg.conninfo import conninfo_to_dict
from sqlalchemy import URL, make_url
from sqlalchemy.exc import ArgumentError

from paystream.errors import SetupError
from paystream.settings import Settings

CONNECT_ARGUMENTS = {
    "connect_timeout": 5,
    "application_name": "paystream",
    # Without these, a server that vanishes leaves a statement waiting for a quarter of an hour.
    "keepalives_idle": 10,
    "keepalives_interval": 5,
    "tcp_user_timeout": 30_000,
}

_EXPECTED = "expected postgresql://user:password@host:port/database"
_OF_LIBPQ = {option.keyword.decode() for option in psycopg.pq.Conninfo.get_defaults()}
_NAMING_A_SCHEMA = ("schema", "currentSchema", "search_path")
_SIZING_ANOTHER_POOL = ("connection_limit", "pool_timeout", "statement_cache_size", "supa")
_URL = re.compile(r"(?P<start>[\w+]+://(?:[^:/]*(?::[^@]*)?@)?)(?P<hosts>[^/?]*)(?P<rest>.*)", re.S)
_HOST = re.compile(r"(?:\[(?P<ipv6>[^\]]+)\]|(?P<name>[^:@]*))(?::(?P<port>[0-9]{1,5}))?")
_SEARCH_PATH = re.compile(r"(?:^|\s)(?:-c\s*|--)search[_-]path=((?:\\.|\S)+)")


@dataclass(frozen=True)
class Address:
    url: URL = field(repr=False)
    """With libpq's options only, and without the search path: a pooler refuses or drops that."""
    search_path: str | None = None
    is_pooler: bool = False
    """The address says so. Most poolers are found out without it."""

    @property
    def arguments(self) -> dict[str, Any]:
        _, given = self.url.get_dialect()().create_connect_args(self.url)
        # Of several hosts, libpq would settle for the first that answers, though it be a standby.
        writable = {"target_session_attrs": "read-write"} if "," in given.get("host", "") else {}
        return {**CONNECT_ARGUMENTS, **writable, **given, "client_encoding": "utf8"}


def address_of(settings: Settings) -> Address:
    url = _parse(settings.text("DATABASE_URL"))
    last = {name: values[-1] for name, values in url.normalized_query.items()}
    ours = ("pgbouncer", "prepare_threshold", *_NAMING_A_SCHEMA, *_SIZING_ANOTHER_POOL)
    for name in sorted(last.keys() - _OF_LIBPQ - set(ours)):
        # After a password's unescaped `@`, its other half can pass for an option.
        shown = name if re.fullmatch(r"\w{1,40}", name) and "@" not in str(last) else "..."
        raise SetupError(f"DATABASE_URL: PostgreSQL has no connection option `{shown}`")
    options = last.get("options", "")
    paths = {re.sub(r"\\(.)", r"\1", path) for path in _SEARCH_PATH.findall(options)[-1:]}
    paths |= {_as_path(name, last[name]) for name in _NAMING_A_SCHEMA if last.get(name)}
    if len(paths) > 1:
        raise SetupError("DATABASE_URL: it names different schemas; keep one")
    url = url.difference_update_query([*ours, "options"])
    if options := _SEARCH_PATH.sub("", options).strip():
        url = url.update_query_dict({"options": options})
    is_pooler = last.get("pgbouncer", "").lower() in ("true", "1", "yes", "on")
    return Address(url, next(iter(paths), None), is_pooler)


def database_url(settings: Settings) -> URL:
    """For a client of your own, on a direct connection."""
    address = address_of(settings)
    if address.search_path is None:
        return address.url
    path = "-csearch_path=" + re.sub(r"([\\\s])", r"\\\1", address.search_path)
    options = (*address.url.normalized_query.get("options", ()), path)
    return address.url.update_query_dict({"options": " ".join(options)})


def _as_path(option: str, value: str) -> str:
    """`schema` is one name, taken letter for letter. The others are lists, as SQL writes them."""
    is_plain = option != "schema" or re.fullmatch(r"[a-z_][a-z0-9_]*", value)
    return value if is_plain else '"' + value.replace('"', '""') + '"'


def _parse(text: str) -> URL:
    try:
        if parts := _URL.fullmatch(text):
            url = _with_hosts(make_url(parts["start"] + parts["rest"]), parts["hosts"])
        else:
            keywords = {name: str(value) for name, value in conninfo_to_dict(text).items()}
            url = URL.create("postgresql", password=keywords.pop("password", None), query=keywords)
        is_postgres = url.drivername.partition("+")[0] in ("postgres", "postgresql")
        url = url.set(drivername="postgresql+psycopg")
        url.get_dialect()().create_connect_args(url)
    except (ArgumentError, ValueError, psycopg.ProgrammingError):
        is_postgres = False
    if not is_postgres:
        raise SetupError(f"DATABASE_URL: {_EXPECTED}; in a password, write `@` as %40")
    return url


def _with_hosts(url: URL, text: str) -> URL:
    """SQLAlchemy takes several hosts, or a socket's folder, only as options."""
    hosts, ports = [], []
    for part in text.split(","):
        if not (found := _HOST.fullmatch(part.strip())):
            raise ValueError
        hosts.append(unquote(found["ipv6"] or found["name"]))
        ports.append(found["port"])
    if len(hosts) == 1 and not hosts[0].startswith("/"):
        return url.set(host=hosts[0] or None, port=int(ports[0]) if ports[0] else None)
    listed = {"host": ",".join(hosts), "port": ",".join(port or "5432" for port in ports)}
    return url.update_query_dict(listed)
