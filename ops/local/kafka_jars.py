"""Apache Kafka's jars, resolved once by Maven into the user's cache."""

import re
import shutil
import subprocess
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from platformdirs import user_cache_path
from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from ops.terminal import notes
from paystream.errors import SetupError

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


def missing_tool() -> str | None:
    """What this machine lacks for running Apache Kafka, if anything."""
    if _java_version() < 17:
        return "Java 17 or later"
    if not _cache().is_dir() and not shutil.which("mvn"):
        return "Maven"
    return None


def classpath() -> str:
    cache = _cache()
    if not cache.is_dir():
        cache.parent.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(dir=cache.parent) as work:
            _download(Path(work))
            with suppress(OSError):  # another process finished first
                Path(work, "jars").rename(cache)
    return f"{cache}/*"


def _cache() -> Path:
    return user_cache_path("paystream") / f"kafka-{VERSION}"


def _java_version() -> int:
    if not shutil.which("java"):
        return 0
    said = subprocess.run(["java", "-version"], capture_output=True, text=True, check=False).stderr
    match = re.search(r'version "(\d+)', said)
    return int(match[1]) if match else 0


def _download(work: Path) -> None:
    notes.print(f"Downloading Apache Kafka {VERSION} with Maven (about 45 MB, once)")
    (work / "pom.xml").write_text(_POM)
    columns = SpinnerColumn(), TextColumn("{task.completed} files"), TimeElapsedColumn()
    errors = []
    with (
        Progress(*columns, console=notes, transient=True) as progress,
        subprocess.Popen(
            ["mvn", "--batch-mode", _GOAL, "-DoutputDirectory=jars"],
            cwd=work,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        ) as maven,
    ):
        task, files = progress.add_task("", total=None), 0
        try:
            for line in maven.stdout or ():
                if "Downloaded from" in line:
                    files += 1
                    progress.update(task, completed=files)
                    if files % 100 == 0 and not notes.is_terminal:
                        notes.print(f"  {files} files")
                elif "ERROR" in line:
                    errors.append(line.strip())
        except BaseException:
            maven.kill()
            raise
    if maven.returncode:
        raise SetupError(f"Maven could not fetch Apache Kafka: {errors[0] if errors else ''}")
