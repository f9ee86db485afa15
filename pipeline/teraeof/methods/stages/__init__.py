"""The one way through an analysis: opened, planned, surveyed, solved, labelled."""
