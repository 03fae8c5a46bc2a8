"""What every fit needs around its solver: checked options, data, memory, and checkpoints."""

from oocimpute._job.opening import Job, open_job
from oocimpute._job.options import Options
from oocimpute._job.recipe import Recipe

__all__ = ["Job", "Options", "Recipe", "open_job"]
