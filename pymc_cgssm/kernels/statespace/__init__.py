"""Kernels for any conditionally Gaussian state space model. docs/state-space.md derives them."""
