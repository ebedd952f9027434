"""What a fit says about itself. docs/format.md describes the layout."""

FORMAT_VERSION = 2
LASTING = ("level", "slope", "seasonal")
PASSING = ("outlier", "shock")
PER_SERIES = "per_series"
"""The group in which formats 1 and 2 keep long per-series variables: summaries, and a few draws."""
SCENE = "scene"
"""The group that holds per-series fields in the input's shape."""
FIELDS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("offset", "noise", "coverage"), ()),
    "loadings": ("eof",),
    **dict.fromkeys(("own_scale", "own_model", "own_residual", "own_step_sd"), ()),
    "own_coefficients": ("own_regressor",),
}
"""The fields that this group may hold, each with the dimensions that precede the input's."""
OWN = "own"
"""The group that holds the table of each series' own changes."""
OWN_RECORD = "cgssm_own"
"""Its attribute that says, as JSON, what was learned from the series."""
WANTS_OWN = "y_second_stage"
"""A constant of `build_model`'s model, whose fit gets that group when results first need it."""
