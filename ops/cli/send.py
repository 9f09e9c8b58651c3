"""`paystream send`: sign a webhook file as its provider would, and post it."""

import time
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import quote, unquote

import typer

from ops.cli.shared import AsJson, DataDir, settings_for
from ops.terminal import cell, output, print_json
from paystream.catalogue import Routes, open_proofs
from paystream.errors import OperatorError, SetupError, UnavailableError, UnusableError
from paystream.privacy import refuse_masks
from paystream.settings import Settings
from paystream.webhooks.body import read_json
from paystream.webhooks.source import Delivery, Source, check_url_secret, with_url_secret
from schemas.topics import UNHANDLED

app = typer.Typer()


@app.command()
def send(
    files: Annotated[list[Path], typer.Argument(exists=True, dir_okay=False)],
    to: Annotated[
        str | None,
        typer.Option(help="A provider such as moola or a route's path. Default: by the body."),
    ] = None,
    url: Annotated[str | None, typer.Option(help="The ingress. Default: PAYSTREAM_URL.")] = None,
    data_dir: DataDir = None,
    as_json: AsJson = False,
) -> None:
    """Sign each webhook file as its provider would, and post it."""
    settings = settings_for(data_dir)
    base = (url or settings.text("PAYSTREAM_URL")).rstrip("/")
    answers = [{"file": str(file), **_post(settings, base, file, to)} for file in files]
    if as_json:
        print_json(answers)
    else:
        for answer in answers:
            output.print(cell("{file}: {status} {answer}".format(**answer)), soft_wrap=True)
    raise typer.Exit(0 if all(200 <= answer["status"] < 300 for answer in answers) else 1)


def _post(settings: Settings, base: str, file: Path, to: str | None) -> dict[str, Any]:
    import httpx

    body = file.read_bytes()
    _refuse_a_masked_body(file, body)
    routes = Routes(settings)
    source, path = _named(routes, to) if to else _guessed(routes, file, body)
    proofs = open_proofs(source, settings)
    if not proofs:
        raise SetupError(f"missing setting: {source.opened_by}")
    address, headers = base + quote(unquote(path)), {"Content-Type": "application/json"}
    for proof, (secret, *_) in proofs:  # all of them: the ingress may know only one
        if proof.verify is check_url_secret:
            address = with_url_secret(address, secret)
        if proof.sign:
            headers |= proof.sign(secret, body, int(time.time()))
    try:
        response = httpx.post(address, content=body, headers=headers, timeout=30)
    except (httpx.HTTPError, httpx.InvalidURL) as error:
        raise UnavailableError(f"no ingress answers at {base} ({type(error).__name__})") from None
    return {"path": path, "status": response.status_code, "answer": response.text[:1000]}


def _refuse_a_masked_body(file: Path, body: bytes) -> None:
    try:
        content = read_json(body)
    except UnusableError:
        content = body.decode(errors="replace")
    try:
        refuse_masks(content)
    except UnusableError as error:
        advice = "To mend a dead letter, give the file to `paystream dlq redrive ID --body`"
        raise OperatorError(f"{file}: {error}. {advice}") from None


def _named(routes: Routes, to: str) -> tuple[Source, str]:
    by_provider = {source.provider: source.paths[0] for source in reversed(routes.sources)}
    if found := routes.find(by_provider.get(to.lower(), to)):
        return found
    raise OperatorError(f"--to takes a route's path, or one of: {', '.join(sorted(by_provider))}")


def _guessed(routes: Routes, file: Path, body: bytes) -> tuple[Source, str]:
    """The first route that has something to say about the body, even if only a complaint."""
    try:
        if not isinstance(read_json(body), dict):
            raise UnusableError("the body is not a JSON object")
    except UnusableError as error:
        raise OperatorError(f"{file}: {error}. To send it anyway, give --to.") from None
    for source in routes.sources:
        path = source.paths[0]
        with suppress(UnusableError):
            if path.endswith("/") or source.provider not in ("moola", "fluid"):
                continue
            if source.parse(Delivery(path, body, 0)).topic is UNHANDLED:
                continue
        return source, path
    raise OperatorError(f"{file}: cannot tell whose webhook this is. Give --to.")
