"""The container's health check: `python -m ops.probe PORT`. The image has no curl."""

import sys
from contextlib import closing
from http.client import HTTPConnection, HTTPException


def why_not_ready(port: int) -> str | None:
    try:
        with closing(HTTPConnection("127.0.0.1", port, timeout=8)) as connection:
            connection.request("GET", "/readyz")
            response = connection.getresponse()
            return None if response.status == 200 else f"{response.status} {response.read()!r}"
    except (OSError, HTTPException) as error:
        return f"no answer on port {port}: {error}"


if __name__ == "__main__":
    sys.exit(why_not_ready(int(sys.argv[1])))
