"""One function per analysis, wiring the parts together."""
