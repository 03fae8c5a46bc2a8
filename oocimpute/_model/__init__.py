"""A solution with the user's ids: predict, recommend, fold in, save."""

from oocimpute._model.fitted import Fitted
from oocimpute._model.link import StoreLink
from oocimpute._model.model import Model, load_model
from oocimpute._model.predictor import spans
from oocimpute._model.scoring import Scorer
from oocimpute._model.stored import StoredSolution, write_solution
from oocimpute._model.summary import Summary, figures, html_table, one_line

__all__ = [
    "Fitted",
    "Model",
    "Scorer",
    "StoreLink",
    "StoredSolution",
    "Summary",
    "figures",
    "html_table",
    "load_model",
    "one_line",
    "spans",
    "write_solution",
]
