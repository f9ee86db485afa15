"""Run from tools/: python -m benchmarks --help."""
