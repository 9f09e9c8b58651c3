"""Maven resolves Apache Kafka's jars into the user's cache.

It needs only the standard library, so that `make` can run it while the packages are installed.
"""

import os
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

VERSION = "4.1.2"

_GOAL = "org.apache.maven.plugins:maven-dependency-plugin:3.6.1:copy-dependencies"
_POM = f"""<project>
  <modelVersion>4.0.0</modelVersion>
  <groupId>paystream</groupId><artifactId>local-kafka</artifactId><version>1</version>
  <packaging>pom</packaging>
  <dependencies>
    <dependency>
      <groupId>org.apache.kafka</groupId><artifactId>kafka_2.13</artifactId>
      <version>{VERSION}</version>
    </dependency>
    <dependency>
      <groupId>org.slf4j</groupId><artifactId>slf4j-simple</artifactId><version>1.7.36</version>
    </dependency>
  </dependencies>
</project>
"""


def cache() -> Path:
    usual = Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
    return Path(os.environ.get("XDG_CACHE_HOME") or usual) / "paystream" / f"kafka-{VERSION}"


def download() -> str | None:
    """Returns what went wrong, if anything."""
    _say(f"Downloading Apache Kafka {VERSION} with Maven (about 45 MB, once)")
    cache().parent.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(dir=cache().parent) as work:
        if problem := _resolve(Path(work)):
            return problem
        with suppress(OSError):  # another process finished first
            Path(work, "jars").rename(cache())
    return None


def _resolve(work: Path) -> str | None:
    (work / "pom.xml").write_text(_POM)
    errors, files = [], 0
    with subprocess.Popen(
        ["mvn", "--batch-mode", _GOAL, "-DoutputDirectory=jars"],
        cwd=work,
        env={"MAVEN_OPTS": "-XX:TieredStopAtLevel=1", **os.environ},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    ) as maven:
        try:
            for line in maven.stdout or ():
                if "Downloaded from" in line and (files := files + 1) % 50 == 0:
                    _say(f"  Maven has fetched {files} files")
                elif "ERROR" in line:
                    errors.append(line.strip())
        except BaseException:
            maven.kill()
            raise
    return next(iter(errors), f"it ended with {maven.returncode}") if maven.returncode else None


def _say(text: str) -> None:
    sys.stderr.write(text + "\n")


if __name__ == "__main__":
    is_needed = not cache().is_dir() and "KAFKA_BOOTSTRAP_SERVERS" not in os.environ
    if is_needed and shutil.which("mvn"):
        download()  # if it fails, whatever needs Kafka tries again, and says why
