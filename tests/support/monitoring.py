"""The monitoring files, and promtool."""

import json
import subprocess
from pathlib import Path

from ruamel.yaml import YAML

from tests.support.tools import needed

ROOT = Path(__file__).parents[2]
MONITORING = ROOT / "ops/monitoring"

GROUPS = YAML(typ="safe").load(MONITORING / "alerts.yml")["groups"]
RULES = [rule for group in GROUPS for rule in group["rules"]]
ALERTS = {rule["alert"]: rule for rule in RULES if "alert" in rule}
PANELS = json.loads((MONITORING / "dashboard.json").read_text())["panels"]
QUERIES = [target for panel in PANELS for target in panel.get("targets", ())]


def promtool(*arguments):
    result = subprocess.run([needed("promtool"), *arguments], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
