"""The models of a path on disk: checkpoints, resume, and the choice of the best."""

from oocimpute._run.layout import BEST, lam_key
from oocimpute._run.run import Run, open_run
from oocimpute._run.stored import read_run
from oocimpute._run.writer import RunWriter

__all__ = ["BEST", "Run", "RunWriter", "lam_key", "open_run", "read_run"]
