"""Robots with goals, which block each other."""
