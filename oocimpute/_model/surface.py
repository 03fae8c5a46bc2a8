"""The names under which pickles of release 1 look for these classes."""

from oocimpute._model.predictor import Predictor as Surface
from oocimpute._model.predictor import Side

__all__ = ["Side", "Surface"]
