"""Results are loaded into one frame, of which statistics, tables and figures are made."""
