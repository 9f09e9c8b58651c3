"""Files that settings must name, and that last as long as the process."""

import atexit
from functools import cache
from pathlib import Path
from tempfile import NamedTemporaryFile


@cache
def file_holding(content: bytes) -> str:
    with NamedTemporaryFile(prefix="paystream-sandbox-", delete=False) as file:
        file.write(content)
    atexit.register(Path(file.name).unlink, missing_ok=True)
    return file.name
