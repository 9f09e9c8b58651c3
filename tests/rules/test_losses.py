"""The rules for records that Kafka deleted unread, against a model of one partition."""

from hypothesis import given, settings
from hypothesis import strategies as st

from paystream.kafka.gaps import MAX_NOTE_BYTES, Commit, Trail
from paystream.kafka.losses import Loss, Mark, Sight, first_mark, in_words, judge

WHERE = ("shop", "notices", 0)


class Partition:
    def __init__(self):
        self.start = self.end = self.earlier_start = self.position = 0
        self.commit, self.mark = Commit(), Mark(*WHERE, "id", 0, 0)
        self.trail = Trail(self.commit)
        self.handled, self.told = set(), []

    def write(self, count):
        self.end += count

    def delete(self, count):
        self.start = min(self.start + count, self.end)

    def read(self, count):
        for offset in range(max(self.position, self.start), self.end)[:count]:
            self.trail.passes(offset)
            self.handled.add(offset)
            self.position = offset + 1
            self.commit = self.trail.commit(self.position)

    def restart(self, _):
        self.position, self.trail = max(self.commit.offset, 0), Trail(self.commit)

    def look(self, _):
        sight = Sight("id", self.commit, self.start, self.end, self.earlier_start)
        (self.mark, losses), self.earlier_start = judge(self.mark, sight), self.start
        self.told += [offset for it in losses for offset in range(it.start, it.stop)]


STEPS = st.sampled_from(["write", "delete", "read", "restart", "look"])


@settings(max_examples=150)
@given(st.lists(st.tuples(STEPS, st.integers(1, 4)), min_size=10, max_size=30))
def test_in_any_order_exactly_the_unread_are_told_and_each_once(steps):
    it = Partition()
    for step, count in [*steps, ("look", 0), ("look", 0)]:
        getattr(it, step)(count)
    assert sorted(it.told) == sorted(set(range(it.start)) - it.handled)


def test_more_gaps_than_a_commit_holds_hide_no_loss():
    it = Partition()
    for _ in range(30):
        it.write(2), it.delete(1), it.read(1), it.delete(1), it.restart(0)
    it.look(0), it.look(0)
    assert set(it.told) >= set(range(0, 60, 2))

    trail = Trail(Commit(2**62))
    for offset in range(2**62, 2**62 + 99, 2):
        trail.passes(offset)
    assert len(trail.commit(0).note) < MAX_NOTE_BYTES


def losses(settled, commit, start, earlier_start=None):
    sight = Sight("id", commit, start, 100, start if earlier_start is None else earlier_start)
    return [(it.start, it.stop) for it in judge(Mark(*WHERE, "id", settled, 100), sight)[1]]


def test_what_is_no_loss():
    assert losses(0, Commit(50, "gap=3..9 gap=20..40"), start=0) == []  # compaction
    assert losses(50, Commit(), start=50) == []  # the group's offsets expired
    assert losses(50, Commit(60, "gap=0..50"), start=50) == []  # and it began again
    assert losses(50, Commit(0), start=40) == []  # a person rewound it
    assert losses(40, Commit(40), start=50, earlier_start=0) == []  # it may be about to commit
    assert losses(40, Commit(50, "another tool's note"), start=50) == []


def test_a_new_group_is_owed_what_is_left_and_an_old_one_what_it_had_not_read():
    assert first_mark(*WHERE, Sight("id", Commit(), 50, 100, 0)).settled == 50
    assert first_mark(*WHERE, Sight("id", Commit(30), 50, 100, 0)).settled == 30


def test_the_words_join_ranges_and_groups():
    lost = [Loss(name, "t", 0, *range_) for name in "ab" for range_ in ((3, 5), (0, 3), (8, 9))]
    said = in_words("prod.t", [*lost, Loss("c", "t", 1, 4, 4, is_remade=True)])
    assert "Lost to a and b: partition 0, offsets 0 to 4 and offset 8." in said
    assert "prod.t was deleted and made again" in said
    assert "Lost to c: partition 1, any from offset 4 on." in said
