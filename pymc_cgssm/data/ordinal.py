"""Text labels that are no dates, such as commits or versions. Their order is their time."""

import re

import numpy as np
import pandas as pd

_NUMBER = r"-?\d+(?:\.\d*)?"
_VERSION = r"\d+(?:\.\d+)+"
_DATE = (
    r"(?i)\d{4}[-/. ]\d{1,2}(?:[-/. ]\d{1,2}(?:[ T].*)?)?|(?:19|20)\d{6}[T ]\d+.*|\d{4}[- ]?Q[1-4]"
    r"|\d{1,2}([/.-])\d{1,2}\1(?:\d{4}|\d{2})(?:[ T].*)?"
    r"|(?=.*(?<!\d)\d{4}(?!\d))(?:.*[^a-z])?(?:jan|feb|ma[ry]|apr|ju[nl]|aug|sep|oct|nov|dec).*"
)
_LOOKED_AT = 1000
LEAST_DATES = 0.2
"""If this share of the labels are dates, the others are mistakes."""


def is_ordinal(labels: pd.Index) -> bool:
    """Whether labels are text that is neither dates nor numbers."""
    if labels.dtype.kind in "biufmM" or labels.inferred_type != "string":
        return False
    text = [label.strip() for label in labels[:_LOOKED_AT]]
    if _are_versions(text):
        return True

    def share(pattern: str) -> float:
        return float(np.mean([bool(re.fullmatch(pattern, label)) for label in text]))

    return share(_DATE) < LEAST_DATES and share(_NUMBER) < 0.5


def _are_versions(text: list[str]) -> bool:
    """Whether labels such as 1.9 and 1.10 run as versions do, and not as numbers or dates."""
    if not all(re.fullmatch(_VERSION, label) for label in text):
        return False
    parts = [label.split(".") for label in text]
    versions = [tuple(map(int, x)) for x in parts]
    is_padded = any(len(x) > 1 and x[0] == "0" for y in parts for x in y)
    if is_padded or sorted(versions) not in (versions, versions[::-1]):
        return False
    if all(len(x) == 2 for x in parts):
        steps = np.diff(np.array(text, dtype=float))
        return versions[0][0] < 1000 and bool((steps < 0).any() and (steps > 0).any())
    return not all(re.fullmatch(_DATE, label) for label in text)


def ordinal_clock(labels: pd.Index, given: object) -> pd.Index:
    """Each label's rank: among the categories if `given` has ordered ones, else as they come."""
    if getattr(dtype := getattr(given, "dtype", None), "ordered", False):
        ranks = dtype.categories.get_indexer(labels)  # type: ignore[union-attr]
        return pd.Index(np.unique(ranks, return_inverse=True)[1].astype(float))
    ranks = pd.factorize(labels)[0]
    if (np.diff(ranks) < 0).any():
        row = int(np.argmax(np.diff(ranks) < 0)) + 1
        raise ValueError(
            f"The time label {labels[row]!r} cannot be read as a date, and comes again in row "
            f"{row}, so the labels have no order. Give dates, or each row a label of its own. If "
            "the rows belong to different series, give each its own column with `pivot`."
        )
    return pd.Index(ranks.astype(float))


def ordinal_doubt(labels: pd.Index) -> str:
    """The warning for a calendar of such labels."""
    numbers = [re.findall(r"\d+|\D+", label) for label in labels[:_LOOKED_AT]]
    natural = [[x.zfill(20) if x.isdigit() else x for x in parts] for parts in numbers]
    is_counted = natural == sorted(natural) and len({len(x) for x in numbers}) == 1
    return (
        f"The time labels, from {labels[0]!r} to {labels[-1]!r}, cannot be read as dates. They "
        "were taken in their order, one step apart."
        + " That order is alphabetical, as `pivot` and `groupby` leave it: check it."
        * (labels.is_monotonic_increasing and not is_counted)
        + " If they are dates, convert them with `pd.to_datetime(..., format=...)`; if they name "
        "series, the data are transposed."
    )
