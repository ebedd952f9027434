"""Compiled recursions: pure functions on arrays, in the notation of docs/method.md."""
