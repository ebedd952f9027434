"""Results for a `StateSpace`, from the fit alone."""
