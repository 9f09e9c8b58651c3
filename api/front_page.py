"""`GET /`. Anyone can ask, so it is the same for every site, and says nothing of its settings."""

from fastapi import APIRouter, Request, Response
from fastapi.responses import HTMLResponse, JSONResponse

router = APIRouter(include_in_schema=False)

_LINKS = {
    "console": ("/console", "find a payment, and decide what needs a person"),
    "docs": ("/docs", "read about the routes, and try them"),
    "openapi": ("/openapi.json", "the same, for programs"),
    "health": ("/healthz", "whether this process is alive"),
}
_ABOUT = "Makes every payment webhook count exactly once."
_TOKEN = "Routes under /v1 need the header Authorization: Bearer $PAYSTREAM_API_TOKEN."
_ITEMS = "".join(f'<li><a href="{path}">{path}</a>: {use}</li>' for path, use in _LINKS.values())
_PAGE = f"""<!doctype html><html lang="en"><meta charset="utf-8"><title>Paystream</title>
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="color-scheme" content="light dark"><link rel="icon" href="data:,">
<body style="font: 1.1rem/1.6 system-ui; max-width: 38rem; margin: 15vh auto; padding: 0 1rem">
<h1>Paystream</h1><p>{_ABOUT}</p><ul>{_ITEMS}</ul><p>{_TOKEN}</p></body></html>"""


@router.api_route("/", methods=["GET", "HEAD"])
async def front_page(request: Request) -> Response:
    headers = {"Vary": "Accept"}
    if "text/html" in request.headers.get("accept", ""):
        return HTMLResponse(_PAGE, headers=headers)
    links = {name: path for name, (path, _) in _LINKS.items()}
    shown = {"name": "Paystream", "about": _ABOUT, "links": links, "authorization": _TOKEN}
    return JSONResponse(shown, headers=headers)
