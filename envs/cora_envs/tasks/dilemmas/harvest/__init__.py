"""Gatherers in an orchard that regrows only near apples."""
