from .declaration import Flow
from .disposers import Disposer, evidence_of
from .disposition import Disposed, Disposition, Evidence, Finished, NeedsPerson, Waiting
from .erasure import Eraser, Erasure
from .errors import (
    NotFoundError,
    OperatorError,
    PaystreamError,
    RefusedError,
    SetupError,
    UnavailableError,
    UnusableError,
)
from .http import HttpClient
from .idempotency import once
from .ids import stable_id
from .money import to_major, to_minor
from .reply import Reply
from .resources import Client, Resources
from .services import Services
from .settings import Settings, load_settings
from .views import (
    OWN_ID,
    ByTrait,
    Holds,
    Lookup,
    Moment,
    Progress,
    Section,
    TimelineDraft,
    View,
    by_amount,
    progress_of,
)

__all__ = [
    "OWN_ID",
    "ByTrait",
    "Client",
    "Disposed",
    "Disposer",
    "Disposition",
    "Eraser",
    "Erasure",
    "Evidence",
    "Finished",
    "Flow",
    "Holds",
    "HttpClient",
    "Lookup",
    "Moment",
    "NeedsPerson",
    "NotFoundError",
    "OperatorError",
    "PaystreamError",
    "Progress",
    "RefusedError",
    "Reply",
    "Resources",
    "Section",
    "Services",
    "Settings",
    "SetupError",
    "TimelineDraft",
    "UnavailableError",
    "UnusableError",
    "View",
    "Waiting",
    "by_amount",
    "evidence_of",
    "load_settings",
    "once",
    "progress_of",
    "stable_id",
    "to_major",
    "to_minor",
]
