"""Run from tests/: python -m benchmarks --help."""
