"""A hole that is known to lie beyond a limit: its distribution is cut off there."""

import math

import numpy as np

from oocimpute._base.jit import helper, kernel

Array = np.ndarray

# On a model's scale no value passes FARTHEST, so a limit is told by being moved ±BEYOND, to the
# side on which its cell lies.
FARTHEST, BEYOND = 1e6, 1e7
_FAR_TAIL = -20.0  # standard deviations, beyond which the normal's tail is taken by its series


def are_holes(scaled: Array) -> Array:
    return ~(abs(scaled) <= FARTHEST)


@helper
def cut_normal(z: float) -> tuple[float, float, float]:
    """For a standard normal that is known to exceed −z.

    The logarithm of the chance of that, its mean, and the share of its variance that is gone.
    """
    log_height = -z * z / 2 - math.log(2 * math.pi) / 2
    if z < _FAR_TAIL:
        mean = -z - 1 / z
        return log_height - math.log(mean), mean, 1 - 1 / (z * z)
    chance = math.erfc(-z / math.sqrt(2)) / 2
    mean = math.exp(log_height) / chance
    return math.log(chance), mean, mean * (mean + z)


@kernel
def cut_off(means: Array, deviations: Array, limits: Array, sides: Array) -> None:
    """Replace the means and deviations of normals with those of their parts beyond the limits."""
    for at in range(len(means)):
        if sides[at] and deviations[at] > 0:
            _, shift, gone = cut_normal(sides[at] * (means[at] - limits[at]) / deviations[at])
            means[at] += sides[at] * shift * deviations[at]
            deviations[at] *= math.sqrt(max(1 - gone, 0.0))
