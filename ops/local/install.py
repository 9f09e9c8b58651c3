"""Builds `.venv` for `make`, with uv where it works and else with pip. Only the standard library.

python -m ops.local.install runtime | dev
"""

import shutil
import subprocess
import sys
import venv
from pathlib import Path

_PYTHON = ".venv/bin/python"
_PROGRESS = ("Resolved", "Prepared", "Installed", "Bytecode", "Installing collected")
_PACKAGES_IN_A_LINE = 20


def install(*, is_for_development: bool) -> bool:
    """The demo's processes compile the few modules that they import, which is sooner than all."""
    target = ".[dev]" if is_for_development else "."
    wanted = ["--constraint", "constraints.txt", "--editable", target]
    if not Path(_PYTHON).exists():
        venv.create(".venv", symlinks=True)
    if shutil.which("uv"):
        compiling = ["--compile-bytecode"] * is_for_development
        if _run("uv", ["uv", "pip", "install", "--python", _PYTHON, *compiling, *wanted, "pip"]):
            return True
    if not Path(_PYTHON).with_name("pip").exists():
        venv.create(".venv", symlinks=True, with_pip=True)
    compiling = ["--no-compile"] * (not is_for_development)
    return _run("pip", [_PYTHON, "-m", "pip", "install", *compiling, *wanted])


def _run(tool: str, command: list[str]) -> bool:
    _say(f"Installing into .venv with {tool}")
    said, found = [], 0
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as installer:
        for line in installer.stdout or ():
            said.append(line.rstrip())
            if line.startswith("Collecting") and (found := found + 1) % _PACKAGES_IN_A_LINE == 0:
                _say(f"  pip has found {found} packages")
            elif line.startswith(_PROGRESS):
                _say("  " + said[-1].partition(":")[0])
    if installer.returncode:
        _say("\n".join([*said[-15:], f"{tool} could not install them"]))
    return not installer.returncode


def _say(text: str) -> None:
    sys.stderr.write(text + "\n")


if __name__ == "__main__":
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("Paystream needs Python 3.11 or later: set PYTHON=")
    sys.exit(not install(is_for_development=sys.argv[1] == "dev"))
