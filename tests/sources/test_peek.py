"""Looking at a source leaves no trace."""

from jlstream.formats import VectorConstraints
from jlstream.kafka.one_pass import messages
from jlstream.sources.peek import peek
from tests.support.stream import points, source


def test_peek_and_messages_commit_nothing(broker):
    options = source(broker, broker.topic(2))
    assert len(peek(options, VectorConstraints(), 5)) == 0
    broker.send(options.topic, points(0, 20))
    assert peek(options, VectorConstraints(), 5).vectors.shape == (5, 3)
    assert sorted(int(r.key) for some in messages(options) for r in some) == list(range(20))
    assert options.group not in str(broker.admin.list_groups())
