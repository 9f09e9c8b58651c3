"""`payments.events` in PostgreSQL, each event once, and its sums over time."""

from paystream.totals.store import add_to_totals
from paystream.totals.sums import Total, totals_by_time

__all__ = ["Total", "add_to_totals", "totals_by_time"]
