"""The monitoring files, and promtool."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest
from ruamel.yaml import YAML

ROOT = Path(__file__).parents[2]
MONITORING = ROOT / "ops/monitoring"

GROUPS = YAML(typ="safe").load(MONITORING / "alerts.yml")["groups"]
RULES = [rule for group in GROUPS for rule in group["rules"]]
ALERTS = {rule["alert"]: rule for rule in RULES if "alert" in rule}
PANELS = json.loads((MONITORING / "dashboard.json").read_text())["panels"]
QUERIES = [target for panel in PANELS for target in panel.get("targets", ())]


def promtool(*arguments):
    if not shutil.which("promtool"):
        give_up = pytest.fail if os.environ.get("CI") else pytest.skip
        give_up("needs promtool, which is in Debian's prometheus package")
    result = subprocess.run(["promtool", *arguments], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
