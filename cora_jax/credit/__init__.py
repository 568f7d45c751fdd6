"""Credit rules: from a rollout and its critics to one advantage for each agent."""

from cora_jax.config.methods import Method, Option
from cora_jax.credit.rule import CreditRule, Experience

__all__ = ["CreditRule", "Experience", "Method", "Option"]
