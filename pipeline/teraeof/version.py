"""The version, which pyproject.toml reads. CITATION.cff repeats it."""

__version__ = "0.5.0"
