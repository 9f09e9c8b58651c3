"""The programs that some tests need. `python -m tests.support.tools` fetches the missing ones.

It unpacks the system's own packages into build/tools, with any library that they lack. That needs
no password, and starts none of the services that installing them would. Only the standard library.
"""

import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

FOLDER = Path(__file__).parents[2] / "build" / "tools"

# Each with Debian's package, and its place there.
TOOLS = {
    "chromium": ("chromium", "usr/lib/chromium/chromium"),
    "promtool": ("prometheus", "usr/bin/promtool"),
    "pgbouncer": ("pgbouncer", "usr/sbin/pgbouncer"),
}
_APT = "sudo apt-get install --no-install-recommends"
_OTHER_NAMES = {"chromium": ("chromium-browser", "google-chrome")}


def find(tool):
    path = os.pathsep.join([os.environ["PATH"], "/usr/sbin", str(FOLDER / "bin")])
    names = (tool, *_OTHER_NAMES.get(tool, ()))
    return next(filter(None, (shutil.which(name, path=path) for name in names)), None)


def needed(tool):
    """Its path. Without it the test is skipped, or fails when CI is set."""
    import pytest

    return find(tool) or (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {tool}")


def what_was_skipped(reasons):
    """For want of a program, and the one command that installs them all."""
    packages = {tool: package for tool, (package, _) in TOOLS.items()}
    packages["Java"] = "openjdk maven" if sys.platform == "darwin" else "default-jre-headless maven"
    counts = {tool: sum(tool in reason for reason in reasons) for tool in packages}
    if missing := [tool for tool, count in counts.items() if count]:
        yield "Skipped for want of " + ", ".join(f"{it}: {counts[it]}" for it in missing)
        installer = "brew install" if sys.platform == "darwin" else _APT
        yield f"To run them: {installer} {' '.join(packages[tool] for tool in missing)}"


def fetch(tools):
    root = FOLDER / "root"
    root.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory() as work:
        for folder in ("lists", "archives"):
            Path(work, folder, "partial").mkdir(parents=True)
        ours = f"Dir::State::Lists={work}/lists", f"Dir::Cache={work}", "Debug::NoLocking=true"
        apt = ["apt-get", "-qq", "--yes", *(f"-o{option}" for option in ours)]
        _run(*apt, "update")
        for tool in tools:  # one by one: a system may lack one of them
            _run(*apt, "install", "--download-only", "--no-install-recommends", TOOLS[tool][0])
        for package in Path(work, "archives").glob("*.deb"):
            _run("dpkg-deb", "--extract", package, root)
    for tool in tools:
        _wrap(tool, root)


def _wrap(tool, root):
    fonts = FOLDER / "fonts.conf"
    # Without the rules in conf.d, "sans-serif" gets any font, and pages come out wider.
    fonts.write_text(
        "<fontconfig><dir>/usr/share/fonts</dir><dir prefix='relative'>root/usr/share/fonts</dir>"
        "<include ignore_missing='yes'>/etc/fonts/conf.d</include>"
        "<alias><family>system-ui</family><default><family>sans-serif</family></default></alias>"
        "<alias><family>sans-serif</family><prefer><family>DejaVu Sans</family></prefer></alias>"
        "<cachedir prefix='xdg'>fontconfig</cachedir></fontconfig>"
    )
    libraries = [it for place in ("", "/pulseaudio") for it in root.glob(f"**/lib/*-gnu*{place}")]
    environment = f"LD_LIBRARY_PATH={':'.join(map(str, libraries))}", f"FONTCONFIG_FILE={fonts}"
    command = shlex.join(["env", *environment, str(root / TOOLS[tool][1])])
    if _run("sh", "-c", f"{command} --version"):
        wrapper = FOLDER / "bin" / tool
        wrapper.parent.mkdir(exist_ok=True)
        wrapper.write_text(f'#!/bin/sh\nexec {command} "$@"\n')
        wrapper.chmod(0o755)


def _run(*command):
    return subprocess.run(command, capture_output=True).returncode == 0


if __name__ == "__main__":
    if (missing := [tool for tool in TOOLS if not find(tool)]) and shutil.which("apt-get"):
        sys.stderr.write(f"Fetching {', '.join(missing)} into build/tools\n")
        fetch(missing)
