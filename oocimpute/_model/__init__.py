"""A model of any kind, by the user's ids: predict, recommend, evaluate and save."""

from oocimpute._model.fitted import Fitted
from oocimpute._model.kind import Kind, Learned, kind_for
from oocimpute._model.link import StoreLink
from oocimpute._model.model import Model, load_model
from oocimpute._model.predictor import spans
from oocimpute._model.saved import StoredSolution, write_solution
from oocimpute._model.scoring import Scorer
from oocimpute._model.summary import Summary, figures, html_table, one_line

__all__ = [
    "Fitted",
    "Kind",
    "Learned",
    "Model",
    "Scorer",
    "StoreLink",
    "StoredSolution",
    "Summary",
    "figures",
    "html_table",
    "kind_for",
    "load_model",
    "one_line",
    "spans",
    "write_solution",
]
