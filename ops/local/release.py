"""The last release, taken from this repository's history so that it can run beside today's code."""

import subprocess
from pathlib import Path

from ops.local.roles import COMMAND
from paystream.errors import SetupError

COMMIT = "75064f3"
_REPOSITORY = Path(__file__).parents[2]


def unpack_release(folder: Path) -> tuple[str, ...]:
    """Returns its `paystream` command, which runs on the packages that are installed now."""
    archive = subprocess.run(
        ["git", "-C", _REPOSITORY, "archive", COMMIT], capture_output=True, check=False
    )
    if archive.returncode:
        raise SetupError(
            f"this needs commit {COMMIT}, so a clone with its history (`git fetch --unshallow`): "
            + archive.stderr.decode().strip()
        )
    folder.mkdir(parents=True)
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return ("env", f"PYTHONPATH={folder.absolute()}", *COMMAND)
