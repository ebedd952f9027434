"""What a fit says about itself. docs/format.md describes the layout."""

FORMAT_VERSION = 4
LASTING = ("level", "slope", "seasonal", "coefficient")
OF_PATTERN = ("seasonal", "coefficient")
"""The lasting kinds whose effect varies by date, and whose size is its root mean square."""
PASSING = ("outlier", "shock")
KINDS = ("none", "level", "slope", "seasonal", *PASSING, "variance", "coefficient")
"""What the codes of a kind stand for, in rows and in maps."""
PER_SERIES = "per_series"
"""The group in which formats 1 and 2 keep long per-series variables: summaries, and a few draws."""
SCENE = "scene"
"""The group that holds per-series fields in the input's shape."""
FIELDS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("offset", "noise", "coverage", "search_mean", "search_sd"), ()),
    "loadings": ("eof",),
    **dict.fromkeys(("search_scale", "search_model", "search_residual", "search_step_sd"), ()),
    "search_coefficients": ("search_regressor",),
    "search_noise": ("search_noise_term",),
    "search_channel": ("search_channels", "search_channel_term"),
    "search_correction": ("search_regressor",),
}
"""The fields that this group may hold, each with the dimensions that precede the input's."""
CHANGES = "changes"
"""The group that holds the table of each series' changes."""
SEARCH = "search"
"""The group that holds what the search learned from all series."""
SEARCH_RECORD = "cgssm_search"
"""Its attribute with the rest of that, as JSON."""

UNTIL = "cgssm_until"
"""The attribute of the posterior that names the rule by which `fit` stopped, if one did."""
