"""The components that a structural model is the sum of."""

import numpy as np

from bayes_rs.models.state_space.component import Component
from bayes_rs.models.state_space.disturbances import Breaks, Pandemic
from bayes_rs.models.state_space.noise import Bursts, Irregular, Season, Weather
from bayes_rs.models.state_space.pooling import ColumnTrends, PooledLevels
from bayes_rs.models.state_space.series import Series
from bayes_rs.models.state_space.shared import SharedPath
from bayes_rs.models.state_space.terms import Regression
from bayes_rs.models.state_space.trend import CatchingUp, Level, Slope, Volatility

# Saved fits number their states in this order. The shared path and the pooled levels follow
# all else that is in the mean, as the sampler's guess at them is what the others leave.
COMPONENTS: tuple[type[Component], ...] = (
    Level,
    Slope,
    Season,
    Regression,
    Pandemic,
    Breaks,
    CatchingUp,
    ColumnTrends,
    SharedPath,
    PooledLevels,
    Weather,
    Irregular,
    Volatility,
    Bursts,
)


def components_in(series: Series) -> list[Component]:
    """Return the components that this model has on these rows."""
    return [component for kind in COMPONENTS if (component := kind(series)).is_present]


def loadings_of(components: list[Component]) -> np.ndarray:
    """Return Z: how much of each state enters each row."""
    loadings = (values for component in components for values in component.loadings().values())
    return np.stack(np.broadcast_arrays(*loadings), axis=-1)
