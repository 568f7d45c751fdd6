"""Credit rules: from a rollout and its critics to one advantage for each agent."""

from cora_jax.credit.rule import CreditRule, Experience, Method

__all__ = ["CreditRule", "Experience", "Method"]
