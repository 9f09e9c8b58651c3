"""The droplet's table as a file."""

import csv
import io


def exported(*rows, encoding="utf-8", **dialect):
    text = io.StringIO(newline="")
    writer = csv.DictWriter(text, list(rows[0]), **dialect)
    writer.writeheader()
    writer.writerows(rows)
    return io.BytesIO(text.getvalue().encode(encoding, "replace"))
