"""A whole new penalty: λ ‖Z‖* + ½ ε ‖Z‖²."""

from dataclasses import dataclass

import numpy as np

from oocimpute._solve import ConvexPenalty


@dataclass(frozen=True)
class ElasticNet(ConvexPenalty):
    epsilon: float

    def value(self, d):
        return float(self.lam * d.sum() + self.epsilon / 2 * d @ d)

    def slope(self, d):
        return self.lam + self.epsilon * d

    def shrink(self, singular_values):
        return np.maximum(singular_values - self.lam, 0) / (1 + self.epsilon)

    def conjugate(self, singular_values):
        excess = np.maximum(singular_values - self.lam, 0)
        return float(excess @ excess / (2 * self.epsilon))
