"""Credit rules: from a rollout and its critics to one advantage for each agent."""
