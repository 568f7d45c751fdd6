def get_smac_map_registry():
    """Each map of the double scripts a fault."""
    return dict.fromkeys(["3m", "crash_in_step", "crash_in_reset", "always_crash"])
