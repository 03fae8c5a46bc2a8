"""Penalties on the singular values. The one solver loop takes any of them."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np


@dataclass(frozen=True)
class Penalty(ABC):
    """Σ φ(d) over the singular values d."""

    lam: float

    is_linear: ClassVar[bool] = False  # whether the slope is λ everywhere, so that ridges stay put
    reweights: ClassVar[bool] = False

    @property
    def threshold(self) -> float:
        """The singular value up to which `shrink` gives 0."""
        return self.lam

    @abstractmethod
    def value(self, d: np.ndarray) -> float: ...

    @abstractmethod
    def slope(self, d: np.ndarray) -> np.ndarray:
        """φ' at each of `d`, which is the ridge on that column of both factors."""

    @abstractmethod
    def shrink(self, singular_values: np.ndarray) -> np.ndarray:
        """The d that minimises ½(d - s)² + φ(d), for each s."""

    def in_units_of(self, unit: float) -> Self:
        """The same penalty, for data divided by `unit`."""
        return replace(self, lam=self.lam / unit)

    def over(self, divisor: float) -> Self:
        """φ divided by this, as when all the entries' weights are."""
        return replace(self, lam=self.lam / divisor)


@dataclass(frozen=True)
class ConvexPenalty(Penalty):
    """One with a dual, so that its solutions are certified."""

    @property
    def dual_radius(self) -> float:
        """The largest singular value at which the conjugate is finite."""
        return math.inf

    @abstractmethod
    def conjugate(self, singular_values: np.ndarray) -> float:
        """Σ φ*(s), where φ*(s) is the most that s d - φ(d) can be: 0 up to the threshold."""


@dataclass(frozen=True)
class Nuclear(ConvexPenalty):
    """λ times the nuclear norm: Soft-Impute."""

    is_linear = True

    @property
    def dual_radius(self) -> float:
        return self.lam

    def conjugate(self, singular_values: np.ndarray) -> float:
        return 0.0 if np.all(singular_values <= self.lam) else math.inf

    def value(self, d: np.ndarray) -> float:
        return self.lam * float(d.sum())

    def slope(self, d: np.ndarray) -> np.ndarray:
        return np.full(len(d), self.lam)

    def shrink(self, singular_values: np.ndarray) -> np.ndarray:
        return np.maximum(singular_values - self.lam, 0)


@dataclass(frozen=True)
class Reweighted(Nuclear):
    """The nuclear norm in a metric that spares the directions already found; see `reweighting`.

    The metric is chosen as if λ were `caution` times as high. A refit on more entries has more
    noise than validation saw at this λ, and must not spare a component of that.
    """

    caution: float = 1.0

    reweights = True


@dataclass(frozen=True)
class Rank(Penalty):
    """λ times the rank: Hard-Impute."""

    @property
    def threshold(self) -> float:
        return math.sqrt(2 * self.lam)

    def value(self, d: np.ndarray) -> float:
        return self.lam * len(d)

    def slope(self, d: np.ndarray) -> np.ndarray:
        return np.zeros(len(d))

    def shrink(self, singular_values: np.ndarray) -> np.ndarray:
        return np.where(singular_values > self.threshold, singular_values, 0)

    def in_units_of(self, unit: float) -> Self:
        return replace(self, lam=self.lam / unit / unit)


@dataclass(frozen=True)
class MinimaxConcave(Penalty):
    """Zhang's MC+: soft thresholding at λ as γ → ∞, hard thresholding at λ when γ = 1."""

    gamma: float

    def over(self, divisor: float) -> Self:
        return replace(self, lam=self.lam / divisor, gamma=self.gamma * divisor)

    def value(self, d: np.ndarray) -> float:
        bent = np.minimum(d, self.gamma * self.lam)
        return float(np.sum(self.lam * bent - bent**2 / (2 * self.gamma)))

    def slope(self, d: np.ndarray) -> np.ndarray:
        return np.maximum(self.lam - d / self.gamma, 0)

    def shrink(self, singular_values: np.ndarray) -> np.ndarray:
        excess = np.maximum(singular_values - self.lam, 0)
        if self.gamma <= 1:
            return np.where(singular_values > self.lam * self.gamma**0.5, singular_values, 0)
        return np.minimum(excess / (1 - 1 / self.gamma), singular_values)
