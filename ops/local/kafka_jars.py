"""Whether this machine can run Apache Kafka, and with which jars."""

import re
import shutil
import subprocess

from ops.local.kafka_download import VERSION as VERSION
from ops.local.kafka_download import cache, download
from paystream.errors import SetupError


def missing_tool() -> str | None:
    """What this machine lacks for running Apache Kafka, if anything."""
    if _java_version() < 17:
        return "Java 17 or later"
    if not cache().is_dir() and not shutil.which("mvn"):
        return "Maven"
    return None


def classpath() -> str:
    if not cache().is_dir() and (problem := download()):
        raise SetupError(f"Maven could not fetch Apache Kafka: {problem}")
    return f"{cache()}/*"


def _java_version() -> int:
    if not shutil.which("java"):
        return 0
    said = subprocess.run(["java", "-version"], capture_output=True, text=True, check=False).stderr
    match = re.search(r'version "(\d+)', said)
    return int(match[1]) if match else 0
