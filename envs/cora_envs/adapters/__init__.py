"""Translators from other libraries' environments to our protocol."""
