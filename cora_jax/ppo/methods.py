"""The methods, by name."""

from cora_envs.errors import unknown_name
from cora_jax.credit.rule import Method
from cora_jax.credit.shared import shared_advantage

METHODS = {
    "mappo": Method("PPO with one shared advantage", shared_advantage),
    "happo": Method("separate actors, updated in turn", shared_advantage, sequential=True),
    "optimistic-mappo": Method(
        "MAPPO without negative advantages", shared_advantage, optimistic=True
    ),
}


def find_method(algo: str | Method) -> Method:
    if isinstance(algo, Method):
        return algo
    if algo not in METHODS:
        raise unknown_name("algo", algo, METHODS)
    return METHODS[algo]
