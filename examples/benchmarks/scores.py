"""Scores on the Turing Change Point Dataset, as van den Burg and Williams (2020) define them."""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np

MARGIN = 5


def _matches(marked: set[int], detected: set[int]) -> int:
    """How many marked points find a detection of their own within the margin."""
    unused = set(detected)
    for point in sorted(marked):
        nearest = min(sorted(unused), key=lambda other: abs(other - point), default=None)
        if nearest is not None and abs(nearest - point) <= MARGIN:
            unused.remove(nearest)
    return len(detected) - len(unused)


def f1(annotations: Iterable[Iterable[int]], detections: Iterable[int]) -> float:
    """Precision is against the union of the annotators, and recall is their mean."""
    marked, detected = [{0, *points} for points in annotations], {0, *detections}
    precision = _matches(set().union(*marked), detected) / len(detected)
    recall = np.mean([_matches(points, detected) / len(points) for points in marked])
    return float(2 * precision * recall / (precision + recall))


def cover(annotations: Iterable[Iterable[int]], detections: Iterable[int], n: int) -> float:
    """The length-weighted best overlap of each marked segment, averaged over the annotators."""
    found, scores = list(pairwise(sorted({0, n, *detections}))), []
    for points in annotations:
        score = 0.0
        for a, b in pairwise(sorted({0, n, *points})):
            overlaps = [(min(b, d) - max(a, c)) / (max(b, d) - min(a, c)) for c, d in found]
            score += (b - a) / n * max(overlaps)
        scores.append(score)
    return float(np.mean(scores))
