"""The story behind a reference, whichever flow it belongs to."""

from paystream.db.database import Session
from paystream.errors import NotFoundError, OperatorError
from paystream.operating.dispositions import as_row, dispositions_of
from paystream.operating.search import IN_ITS_BODY, Match, search
from paystream.operating.views import views_of
from paystream.services import Services
from paystream.settings import Settings
from paystream.views import OWN_ID, Awaiting

_MOST_NAMED = 10

Story = Awaiting
"""Each view has its own, with more keys."""


async def find_story(services: Services, reference: str) -> Story:
    async with services.database.session() as session:
        return await tell(
            session, services.settings, await the_one(session, services.settings, reference)
        )


async def the_one(session: Session, settings: Settings, reference: str) -> Match:
    """A thing's own id goes before another's mention of it."""
    found = await search(session, settings, reference)
    found = [match for match in found if match.found_by == OWN_ID] or found
    found = [match for match in found if match.found_by != IN_ITS_BODY] or found
    if len(found) > 1:
        some = " or ".join(match.reference for match in found[:_MOST_NAMED])
        more = ", or another that `paystream search` lists" * (len(found) > _MOST_NAMED)
        raise OperatorError(f"say which: {some}{more}")
    if not found:
        *kinds, last = (kind for kind, view in views_of(settings).items() if view.lookups)
        raise NotFoundError(f"there is no {', '.join(kinds)} or {last} {reference!r}")
    return found[0]


async def tell(session: Session, settings: Settings, match: Match) -> Story:
    view = views_of(settings)[match.kind]
    story = await view.story(session, match.id)
    disposed = await dispositions_of(session, settings, [view.entity_of(match.id)])
    told: Story = story | {"dispositions": list(map(as_row, disposed))} if disposed else story
    return told
