from hypothesis import given
from hypothesis import strategies as st

from paystream.kafka.record import Record
from schemas.topics import FLUID_EXTERNAL_ID, MOOLA_CARD_DETAILS, MOOLA_P2M
from streams.alignment import Aligner

TIMES = st.lists(st.integers(0, 50), max_size=12)


def logs_of(times):
    topics = (MOOLA_P2M, MOOLA_CARD_DETAILS, FLUID_EXTERNAL_ID)
    return {
        (topic, 0): [Record(topic, 0, offset, at, None, None) for offset, at in enumerate(ats)]
        for topic, ats in zip(topics, times, strict=True)
    }


def batches(unread, data):
    aligner = Aligner()
    while any(unread.values()) or any(map(aligner.holds, unread)):
        before = sum(map(len, unread.values()))
        for place, log in unread.items():
            if log and not aligner.holds(place):
                size = data.draw(st.integers(1, 5))
                aligner.add(place, log[:size])
                del log[:size]
        batch = aligner.release(place for place, log in unread.items() if log)
        assert batch or sum(map(len, unread.values())) < before, "no progress"
        yield batch


@given(st.tuples(TIMES, TIMES, TIMES), st.data())
def test_no_record_is_released_before_an_earlier_one_of_another_topic(times, data):
    newest = -1
    for batch in batches(logs_of(map(sorted, times)), data):
        assert all(record.timestamp_ms >= newest for record in batch)
        newest = max([newest, *(record.timestamp_ms for record in batch)])


@given(st.tuples(TIMES, TIMES, TIMES), st.data())
def test_with_any_clocks_everything_is_released_in_offset_order(times, data):
    released = [record for batch in batches(logs_of(times), data) for record in batch]
    for (topic, _), log in logs_of(times).items():
        assert [record for record in released if record.topic is topic] == log
