"""The updates behind the steps."""
