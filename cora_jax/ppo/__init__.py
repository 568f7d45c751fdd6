"""The one PPO trainer, as pure functions."""
