"""Read a fit as it is saved, in any format (docs/format.md). Nothing here changes it."""
