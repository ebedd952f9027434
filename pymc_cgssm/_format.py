"""What a fit says about itself. docs/format.md describes the layout."""

FORMAT_VERSION = 1
LASTING = ("level", "slope", "seasonal")
PASSING = ("outlier", "shock")
