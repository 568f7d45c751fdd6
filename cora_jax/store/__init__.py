"""Runs, sweeps and studies on disk. Nothing else knows their formats."""
