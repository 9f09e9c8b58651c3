import pytest

from paystream.db.address import address_of
from paystream.errors import SetupError
from paystream.settings import load_settings


def address(url):
    return address_of(load_settings({"DATABASE_URL": url}))


@pytest.mark.parametrize(
    ("url", "expected"),
    [
        ("postgres://u:p%40ss@db/pay", {"host": "db", "password": "p@ss", "dbname": "pay"}),
        (
            "postgresql+psycopg2://u@db:6432/pay?sslmode=require",
            {"port": 6432, "sslmode": "require"},
        ),
        ("postgresql://u@a:1,b/pay", {"host": "a,b", "target_session_attrs": "read-write"}),
        ("postgresql://u@a,b/pay?target_session_attrs=any", {"target_session_attrs": "any"}),
        ("postgresql://u@[::1]:1,[::2]:2/pay", {"host": "::1,::2", "port": "1,2"}),
        ("postgresql://u@%2Fvar%2Frun/pay", {"host": "/var/run"}),
        ("postgresql:///pay?host=/cloudsql/p:r:i", {"host": "/cloudsql/p:r:i"}),
        ("host=a,b port=1,2 dbname=pay password='p w'", {"host": "a,b", "password": "p w"}),
        ("postgresql://db/pay?connect_timeout=9", {"connect_timeout": "9"}),
    ],
)
def test_an_address_reaches_libpq_as_it_was_meant(url, expected):
    assert expected.items() <= address(url).arguments.items()


@pytest.mark.parametrize(
    ("query", "path"),
    [
        ("schema=pay", "pay"),
        ("schema=Pay%20Stream", '"Pay Stream"'),
        ("currentSchema=pay,public", "pay,public"),
        ("options=-csearch_path%3Dpay", "pay"),
        ("options=-c%20search_path%3Dpay&schema=pay", "pay"),
        ("schema=public&pgbouncer=true&connection_limit=1", "public"),
    ],
)
def test_a_schema_is_found_however_it_is_named_and_is_not_sent_as_an_option(query, path):
    found = address(f"postgresql://db/pay?{query}")
    assert (found.search_path, found.url.query) == (path, {})
    assert found.is_pooler == ("pgbouncer" in query)


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("postgresql://u:hunter2@db/pay?sslmod=require", "no connection option `sslmod`"),
        ("postgresql://u:hunter2@db/pay?schema=a&currentSchema=b", "different schemas"),
        ("mysql://u:hunter2@db/pay", "expected postgresql://"),
        ("postgresql://u:hunter2@db:port/pay", "expected postgresql://"),
        ("postgresql://u:x@hunter2@db/pay", "write `@` as %40"),
        ("hunter2", "expected postgresql://"),
    ],
)
def test_a_wrong_address_names_its_cause_and_not_its_password(url, cause):
    with pytest.raises(SetupError, match="DATABASE_URL") as refusal:
        address(url)
    assert cause in str(refusal.value) and "hunter2" not in str(refusal.value)
