"""What a fit says about itself. docs/format.md describes the layout."""

FORMAT_VERSION = 1
LASTING = ("level", "slope", "seasonal")
PASSING = ("outlier", "shock")
PER_SERIES = "per_series"
"""The group in which `fit` keeps long per-series variables: summaries, and a few draws."""
SCENE = "scene"
"""The group that holds per-series fields in the input's shape."""
FIELDS = {"offset": (), "noise": (), "coverage": (), "loadings": ("eof",)}
"""The fields that this group may hold, each with the dimensions that precede the input's."""
