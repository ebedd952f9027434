"""From a user's arguments to a model: the search, the estimates that it allows, and the priors."""
