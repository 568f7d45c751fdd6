"""Reading someone else's environment: what random play shows of it, and its faults."""
