"""A schema registry's stand-in, written from Confluent's API reference."""

import json
from base64 import b64encode
from io import BytesIO

import fastavro
from fastavro.read import SchemaResolutionError
from fastavro.utils import generate_many

from ops.local.process import free_port
from ops.sandbox.server import Answer, Provider


def error(code, message):
    return Answer(int(str(code)[:3]), {"error_code": code, "message": message})


class Registry(Provider):
    """An id belongs to a schema, and a version to a subject. Compatibility is BACKWARD."""

    routes = (
        ("POST", "/subjects/([^/]+)/versions", "register"),
        ("POST", "/subjects/([^/]+)", "look_up"),
        ("GET", r"/schemas/ids/(\d+)", "schema"),
    )

    def __init__(self):
        super().__init__(free_port())
        self.schemas = []
        self.subjects = {}
        self.login = None
        self.is_read_only = False

    def add(self, subject, schema):
        if schema not in self.schemas:
            self.schemas.append(schema)
        if schema not in self.subjects.setdefault(subject, []):
            self.subjects[subject].append(schema)
        return self.schemas.index(schema) + 1

    def register(self, request, subject):
        if self.is_read_only:
            return error(42205, f"Subject {subject} is in read-only mode")
        schema, versions = json.loads(request.json()["schema"]), self.subjects.get(subject, [])
        if versions and schema not in versions and not can_read(schema, versions[-1]):
            return error(409, "Schema being registered is incompatible with an earlier schema")
        return Answer(200, {"id": self.add(subject, schema)})

    def look_up(self, request, subject):
        text = request.json()["schema"]
        if subject not in self.subjects:
            return error(40401, "Subject not found")
        if (schema := json.loads(text)) not in self.subjects[subject]:
            return error(40403, "Schema not found")
        number, version = self.schemas.index(schema) + 1, self.subjects[subject].index(schema) + 1
        return Answer(200, {"subject": subject, "id": number, "version": version, "schema": text})

    def schema(self, _request, number):
        if not 0 < int(number) <= len(self.schemas):
            return error(40403, "Schema not found")
        return Answer(200, {"schema": json.dumps(self.schemas[int(number) - 1])})

    def _route(self, request):
        wanted = self.login and f"Basic {b64encode(self.login.encode()).decode()}"
        if wanted and request.headers.get("authorization") != wanted:
            return "", lambda: error(401, "Unauthorized")
        return super()._route(request)


def can_read(reader, writer):
    """By trying. A field that the reader adds without a default fails on any record."""
    for record in generate_many(writer, 3):
        written = BytesIO()
        fastavro.schemaless_writer(written, writer, record)
        try:
            fastavro.schemaless_reader(BytesIO(written.getvalue()), writer, reader)
        except SchemaResolutionError:
            return False
    return True
