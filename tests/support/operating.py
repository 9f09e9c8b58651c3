"""An operator at `/v1` and in the console, on the rig."""

import html
import re

from paystream.operating import receivers

WHO = {"operator": "sam", "reason": "checked"}


async def get(rig, path, **query):
    return (await rig.api.get(f"/v1/{path}", params=query)).raise_for_status().json()


async def post(rig, path, **body):
    return await rig.api.post(f"/v1/{path}", json=WHO | body)


async def announce_receivers(rig):
    async with rig.database.session() as session:
        await receivers.report(session, ["bydesign", "cardcom", "replays"], ["cardcom"])


def fields_in(page, action):
    """The hidden fields of the page's last form for that action."""
    form = page.text.rpartition(f'action="/console/{action}"')[2].partition("</form>")[0]
    fields = re.findall(r'type="hidden" name="(\w+)" value="([^"]*)"', form)
    return {name: html.unescape(value) for name, value in fields}


async def enter_console(rig):
    form = fields_in(await rig.api.get("/console/sign-in"), "sign-in")
    await rig.api.post("/console/sign-in", data=form | {"name": "sam", "secret": "token"})
    return fields_in(await rig.api.get("/console/audit"), "sign-out")
