"""Drivers on the network of Braess's paradox."""
