"""How good a model is on entries that it has not seen."""
