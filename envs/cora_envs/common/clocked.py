from cora_envs.batch import without_typed_keys  # noqa: F401
