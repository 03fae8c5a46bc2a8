"""A solution with the user's ids: predict, recommend, fold in, save."""

from oocimpute._model.link import StoreLink
from oocimpute._model.model import Model, load_model
from oocimpute._model.scoring import Predictor, evaluate
from oocimpute._model.stored import StoredSolution, write_solution
from oocimpute._model.summary import Summary, figures
from oocimpute._model.surface import spans

__all__ = [
    "Model",
    "Predictor",
    "StoreLink",
    "StoredSolution",
    "Summary",
    "evaluate",
    "figures",
    "load_model",
    "spans",
    "write_solution",
]
