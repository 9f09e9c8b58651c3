import pytest

from paystream.pairing.rules import Site, Verdict, standing_mark, verdict_on
from schemas.events import SiteMark


def mark(site="ours", beat=5):
    return SiteMark(site=site, home="5.100", beat=beat, marked_at=0)


@pytest.mark.parametrize(
    ("site", "found", "verdict"),
    [
        (Site("ours", "5.100", 5, True), mark(), Verdict.PAIRED),
        (Site("ours", "5.100", 9, False), mark(), Verdict.PAIRED),
        (Site("ours", "5.100", 4, True), mark(), Verdict.OLDER),
        (Site("ours", "6.200", 4, True), mark(), Verdict.OLDER),
        (Site("ours", "6.200", 5, True), mark(), Verdict.COPY),
        (Site("ours", "5.100", 5, True), mark("theirs"), Verdict.STRANGER),
        (None, mark(), Verdict.STRANGER),
        (Site("ours", "5.100", 5, True), None, Verdict.NEW_TOPICS),
        (Site("ours", "5.100", 0, False), None, Verdict.UNPAIRED),
        (None, None, Verdict.UNPAIRED),
    ],
)
def test_verdicts(site, found, verdict):
    assert verdict_on(site, found) is verdict


def test_the_highest_mark_of_the_last_site_stands():
    assert standing_mark([mark("old", 99), mark(beat=7), mark(beat=6)]) == mark(beat=7)
    assert standing_mark([]) is None
