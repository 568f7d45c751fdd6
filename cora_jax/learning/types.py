"""Names for the pytrees that the trainer passes around."""

from collections.abc import Mapping
from typing import Any, TypeAlias

from jax import Array

Params: TypeAlias = Mapping[str, Any]
"""A network's weights, as flax nests them."""
Metrics: TypeAlias = dict[str, Array]
"""Scalars by name. Each becomes a column of metrics.csv."""
Scalar: TypeAlias = float | Array
"""A number that may be traced."""
