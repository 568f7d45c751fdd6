"""Tourists who crowd the sections of a beach."""
