"""Ready-made models: which components and priors. Nothing is estimated here."""
