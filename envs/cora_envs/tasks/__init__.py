"""The families of tasks that run in JAX."""
