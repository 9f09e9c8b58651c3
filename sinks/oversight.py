"""The work that belongs to no flow, and keeps every payment and webhook accounted for."""

from paystream.operating import refusals
from paystream.operating.judge import Judge, turn_seconds
from paystream.operating.unused import Ties
from paystream.services import Services
from schemas.topics import REFUSALS, UNUSED
from sinks.wiring import Part


def parts(services: Services) -> list[Part]:
    ties, every = Ties(services), turn_seconds(services.settings)
    chores = [(ties.tie_letters, min(every, 1.0)), (Judge(services).take_turn, every)]
    return [Part(UNUSED, ties.tie_webhooks, chores=chores), Part(REFUSALS, refusals.keep)]
