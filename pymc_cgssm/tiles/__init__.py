"""One fit for each tile of a scene."""
