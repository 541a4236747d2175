"""Let a part of a table be read as the whole would be.

Some of a constructor's choices rest on all subjects, such as what a status code means, or whether
events have times of day. It asks each of them here, with the counts that its own rows show.
"""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeAlias, TypeVar

Counts: TypeAlias = Counter[Any]
Answer = TypeVar("Answer")


class Question(NamedTuple):
    """What a part's own rows show, the rule that decides, and the answer that it went by."""

    counts: Counts
    rule: Callable[[Counts], Any]
    answer: object


Questions: TypeAlias = dict[Hashable, Question]
_PART: ContextVar[tuple[Mapping[Hashable, Counts], Questions] | None] = ContextVar(
    "part", default=None
)


def decided(topic: Hashable, counts: Mapping[Any, Any], rule: Callable[[Counts], Answer]) -> Answer:
    """Apply a rule to some counts of this table; in a part, to the whole table's, if known."""
    own = Counter({name: int(count) for name, count in counts.items() if count})
    if (part := _PART.get()) is None:
        return rule(own)
    whole, asked = part
    answer = rule(whole.get(topic, own))
    asked[topic] = Question(own, rule, answer)
    return answer


def anywhere(topic: Hashable, is_here: object) -> bool:
    """Whether something is so in any part of the table."""
    return decided(topic, {True: bool(is_here)}, bool)


@contextmanager
def as_part(whole: Mapping[Hashable, Counts]) -> Iterator[Questions]:
    """Read a table as a part of one with these counts, and collect what its constructor asks."""
    asked: Questions = {}
    token = _PART.set((whole, asked))
    try:
        yield asked
    finally:
        _PART.reset(token)


def counts_of_whole(parts: Iterable[Questions]) -> dict[Hashable, Counts]:
    """Add up what the parts have shown."""
    whole: dict[Hashable, Counts] = {}
    for asked in parts:
        for topic, question in asked.items():
            whole.setdefault(topic, Counter()).update(question.counts)
    return whole


def is_settled(asked: Questions, whole: Mapping[Hashable, Counts]) -> bool:
    """Whether a part went by the answers of the whole table."""
    return all(rule(whole[topic]) == answer for topic, (_, rule, answer) in asked.items())
