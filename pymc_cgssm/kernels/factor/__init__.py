"""The recursions of the dynamic factor model."""
