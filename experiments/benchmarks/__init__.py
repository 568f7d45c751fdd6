"""Speed and memory, side by side with the alternatives. `make bench` runs them all."""
