"""Scoring many models against one reference."""
