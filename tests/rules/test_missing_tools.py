import os
import subprocess
import sys
from pathlib import Path


def test_the_last_lines_name_what_was_skipped_and_how_to_get_it(tmp_path):
    (tmp_path / "test_it.py").write_text(
        "from tests.support import tools\n"
        "def test_it(monkeypatch):\n"
        "    monkeypatch.setattr(tools, 'find', lambda _: None)\n"
        "    tools.needed('promtool')\n"
    )
    result = subprocess.run(
        [sys.executable, "-m", "pytest", "-p", "tests.conftest", tmp_path],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"CI": ""},
        capture_output=True,
        text=True,
    )
    skipped, command = result.stdout.splitlines()[-2:]
    assert (result.returncode, skipped) == (0, "Skipped for want of promtool: 1")
    assert command.endswith(" prometheus")
