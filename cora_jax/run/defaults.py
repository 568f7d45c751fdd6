"""The hyperparameters that each family of tasks starts from."""

from dataclasses import replace

from cora_jax.settings import Settings


def default_settings(env_name: str, algo: str, preset: str | None) -> Settings:
    settings = Settings()
    return replace(settings, share_parameters=False) if algo == "happo" else settings


def default_steps(env_name: str) -> int:
    return 500_000
