"""How far readers agree."""

import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from BrainPrepLib.study.review.database import Review


@dataclass(frozen=True)
class Agreement:
    readers: tuple[str, str]
    cases: int
    """That both have rated."""
    agreed: int
    kappa: float | None
    """Cohen's. None if both gave one and the same rating throughout, when chance alone explains it."""


def agreements(reviews: Sequence[Review]) -> list[Agreement]:
    """For each pair of readers with a case in common. Only ratings that stand are counted."""
    found = []
    for readers in itertools.combinations(sorted({reader for review in reviews for reader in review.ratings}), 2):
        pairs = [pair for review in reviews if all(pair := [review.rating_by(reader) for reader in readers])]
        if pairs:
            first, second = (Counter(ratings) for ratings in zip(*pairs, strict=True))
            agreed = sum(a == b for a, b in pairs)
            chance = sum(count * second[value] for value, count in first.items()) / len(pairs) ** 2
            kappa = None if chance == 1 else (agreed / len(pairs) - chance) / (1 - chance)
            found.append(Agreement(readers, len(pairs), agreed, kappa))
    return found
