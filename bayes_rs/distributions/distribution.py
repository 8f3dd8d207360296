"""What an outcome's distribution provides. Arrays are draws by rows, on the scale of the data."""

from abc import ABC, abstractmethod

import numpy as np

ADDED_TERM = "added_term"
"""The variable of a term that the user added to the mean, in each row."""


class Distribution(ABC):
    """The distribution of the outcome under each of a batch of parameter draws."""

    @property
    def discrete(self) -> bool:
        return False

    @abstractmethod
    def log_likelihood(self) -> np.ndarray:
        """The log-density of each row given all the others: what leave-one-out needs."""

    def joint_log_likelihood(self) -> np.ndarray:
        """The log-density of all rows together, for each draw."""
        return self.log_likelihood().sum(axis=-1)

    @abstractmethod
    def replicate(self, rng: np.random.Generator) -> np.ndarray:
        """A draw of each row from the distribution that `log_likelihood` scores."""

    @abstractmethod
    def residuals(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Fitted values, and residuals that are independent N(0, 1) if the model is right."""

    def one_step(self, rng: np.random.Generator) -> np.ndarray:
        """A draw of each row from the distribution that its residual is measured against."""
        return self.replicate(rng)

    @abstractmethod
    def simulate(self, rng: np.random.Generator) -> np.ndarray:
        """A whole new data set, whatever was observed."""

    def predict(self, rng: np.random.Generator) -> np.ndarray:
        """A joint draw of the rows that were not observed, given those that were."""
        return self.simulate(rng)

    @abstractmethod
    def predicted_mean(self, rng: np.random.Generator) -> np.ndarray:
        """The mean of what `predict` draws: exactly, or with far less noise than those draws."""
