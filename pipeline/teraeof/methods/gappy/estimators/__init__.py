"""The ways to fit the model, and the choice of its rank by cross-validation."""
