"""An environment's own metrics: their columns, and their sums over episodes.

JAX loads on first use, since reports need the columns too.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple, Self

from cora_envs.protocol import EnvSpec

if TYPE_CHECKING:
    from jax import Array

PREFIX, FINAL = "env/", "_final"


def metric_columns(names: Iterable[str]) -> list[str]:
    """For each metric, its sum over an episode and then its last value.

    The prefix also keeps a spreadsheet from taking a name for a formula.
    """
    return [f"{PREFIX}{name}{suffix}" for name in names for suffix in ("", FINAL)]


def is_metric_column(name: str) -> bool:
    return name.startswith(PREFIX)


def count_of(column: str) -> str:
    """The name under which training counts the episodes that have a value in this column."""
    return f"episodes with {column}"


class MetricTally(NamedTuple):
    """Where each copy's episode stands. A step reports NaN for a number that it does not have."""

    sums: Array
    """float32 [env, metric]: the mean over all agents of each one's sum so far."""
    latest: Array
    """float32 [env, metric, agent]: the last value that was reported, or NaN."""
    is_whole: Array
    """bool [env]: False for an episode that began in a checkpoint without these metrics."""

    @classmethod
    def empty(cls, spec: EnvSpec, num_envs: int) -> Self | None:
        """None for a task without metrics, whose programs thus gain nothing."""
        import jax.numpy as jnp

        if not spec.metrics:
            return None
        shape = (num_envs, len(spec.metrics), spec.num_agents)
        latest = jnp.full(shape, jnp.nan, jnp.float32)
        return cls(jnp.zeros(shape[:2], jnp.float32), latest, jnp.ones(num_envs, bool))

    def add(self, metrics: Array, ended: Array) -> tuple[Self, Array]:
        """Take in a step's `metrics` [env, metric, agent], and start afresh where it `ended`.

        Also returns float32 [env, column], in the order of `metric_columns`: the episode's scores
        if it ends here. NaN is a score that the episode does not have.
        """
        import jax.numpy as jnp

        reported = ~jnp.isnan(metrics)
        sums = self.sums + jnp.where(reported, metrics, 0).mean(-1)
        sums = jnp.where(jnp.isnan(sums), jnp.inf, sums)  # From inf − inf, which must still show.
        latest = jnp.where(reported, metrics, self.latest)
        scores = jnp.stack([sums, jnp.nanmean(latest, -1)], -1).reshape(len(ended), -1)
        following = type(self)(
            jnp.where(ended[:, None], 0, sums),
            jnp.where(ended[:, None, None], jnp.nan, latest),
            self.is_whole | ended,
        )
        return following, jnp.where(self.is_whole[:, None], scores, jnp.nan)
