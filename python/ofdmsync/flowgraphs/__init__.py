"""Headless top blocks, each also runnable with `python -m`."""
