"""Comparing the config of a published score with today's defaults."""

from cora_jax.store.migrations import upgraded_stored_config


def stale_settings(config, defaults):
    """The names of the settings that the run of `config` had at another value than the default."""
    recorded = upgraded_stored_config(config)
    unread = {"cnn", "tables", "candidates"}  # No published task has these, or so many agents.
    if recorded.get("algo") in ("mappo", "optimistic-mappo"):
        unread.add("actor_features")
    return [name for name in defaults if name not in unread and recorded[name] != defaults[name]]
