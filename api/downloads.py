"""Answers that are CSV files."""

from collections.abc import Iterable

from fastapi import Response

from api.openapi import Responses, answers

WARNING = "Paystream-Warning"


def download(name: str, sheet: bytes, warnings: Iterable[str] = ()) -> Response:
    attached = {"Content-Disposition": f'attachment; filename="{name}.csv"'}
    response = Response(sheet, headers=attached, media_type="text/csv")
    for warning in warnings:
        response.headers.append(WARNING, warning.encode("unicode_escape").decode()[:500].strip())
    return response


def json_or_csv(shape: object, *errors: int) -> Responses:
    described = answers({200: shape}, *errors)
    described[200]["content"]["text/csv; charset=utf-8"] = {"schema": {"type": "string"}}
    return described
