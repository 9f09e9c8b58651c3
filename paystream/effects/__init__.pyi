from .answers import Answers
from .book import Book, Entry
from .calls import Call
from .interfaces import Handler, Planner, Receiver
from .model import (
    Decision,
    Details,
    Done,
    Effect,
    NotYet,
    Outcome,
    Pending,
    Refused,
    Unavailable,
    Unknown,
    details_of,
)
from .polling import Poll
from .store import PlainPlanner

__all__ = [
    "Answers",
    "Book",
    "Call",
    "Decision",
    "Details",
    "Done",
    "Effect",
    "Entry",
    "Handler",
    "NotYet",
    "Outcome",
    "Pending",
    "PlainPlanner",
    "Planner",
    "Poll",
    "Receiver",
    "Refused",
    "Unavailable",
    "Unknown",
    "details_of",
]
