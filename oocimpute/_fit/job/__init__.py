"""What every fit needs around its solver: checked options, data, memory, and checkpoints."""

from oocimpute._fit.job.checkpoints import Checkpoints
from oocimpute._fit.job.opening import Job, open_job
from oocimpute._fit.job.options import Options

__all__ = ["Checkpoints", "Job", "Options", "open_job"]
