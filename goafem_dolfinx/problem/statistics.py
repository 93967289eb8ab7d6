"""Goals: statistics of quantities, and functions of those."""

import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief
from goafem_dolfinx.chaos.quantiles import quantile_window
from goafem_dolfinx.problem.quantities import Quantity


def _binary(function: Callable[[Any, Any], Any], reflected: bool = False) -> Callable[..., Any]:
    def method(self: "Goal", other: object) -> Any:
        if not isinstance(other, Goal | Real):
            return NotImplemented
        return Compose(function, *((other, self) if reflected else (self, other)))

    return method


class Goal:
    """A number to compute. Goals combine with each other and with numbers by + - * / and **."""

    __add__, __radd__ = _binary(operator.add), _binary(operator.add, reflected=True)
    __sub__, __rsub__ = _binary(operator.sub), _binary(operator.sub, reflected=True)
    __mul__, __rmul__ = _binary(operator.mul), _binary(operator.mul, reflected=True)
    __pow__, __rpow__ = _binary(operator.pow), _binary(operator.pow, reflected=True)
    __truediv__ = _binary(operator.truediv)
    __rtruediv__ = _binary(operator.truediv, reflected=True)

    def __neg__(self) -> "Goal":
        return Compose(operator.neg, self)


class Compose(Goal):
    """A function of goals, such as ``Compose(ufl.ln, goal)``.

    The function takes a UFL scalar for each goal, and returns a UFL scalar.
    """

    def __init__(self, function: Callable[..., Any], *goals: Goal | Real) -> None:
        self.function, self.goals = function, goals


class Statistic(Goal, ABC):
    """A statistic of some quantities. Subclass it, and define :meth:`evaluate`, for your own."""

    #: The highest moment of the quantities that the statistic depends on. Up to 2, and for one
    #: quantity, it is computed without quadrature in the parameters.
    degree: float = math.inf

    def __init__(self, *quantities: Quantity) -> None:
        self.quantities = quantities

    @abstractmethod
    def evaluate(self, samples: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray]:
        """The statistic of a discrete distribution, and its derivative by each sample.

        Args:
            samples: Shape (quantities, n). The derivative has this shape as well.
            weights: The probability of each of the n columns.
        """


class Mean(Statistic):
    """E[q]."""

    degree = 1

    def evaluate(self, samples: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray]:
        return samples[0] @ weights, weights[None]


class SecondMoment(Statistic):
    """E[q²]."""

    degree = 2

    def evaluate(self, samples: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray]:
        return samples[0] ** 2 @ weights, 2 * samples * weights


class Variance(Statistic):
    """E[(q - E q)²]."""

    degree = 2

    def evaluate(self, samples: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray]:
        shifted = samples - samples[0, 0]  # So that a constant has a variance of exactly zero.
        centred = shifted - shifted[0] @ weights
        return centred[0] ** 2 @ weights, 2 * centred * weights


class StandardDeviation(Variance):
    """The square root of the variance."""

    def evaluate(self, samples: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray]:
        variance, derivative = super().evaluate(samples, weights)
        std = math.sqrt(variance)
        return std, derivative / (2 * std) if std else derivative


class Quantile(Statistic):
    """The least value that q stays at or below with a probability, such as 0.95."""

    def __init__(self, quantity: Quantity, probability: float) -> None:
        super().__init__(quantity)
        is_number = isinstance(probability, Real) and not isinstance(probability, bool)
        if not (is_number and 0 < probability < 1):
            percent = " Write 95% as 0.95." * bool(is_number and 1 < probability < 100)
            raise InputError(
                f"goal.probability: give a number between 0 and 1, not {brief(probability)}."
                + percent
            )
        self.probability = float(probability)

    def evaluate(self, samples: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray]:
        """The derivative is that of the mean over the quantile's window."""
        window = quantile_window(samples[0], weights, self.probability)
        return window.value, window.weights[None]
