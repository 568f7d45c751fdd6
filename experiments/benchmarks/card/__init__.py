"""Whether training is right and fast on a GPU, measured in pieces of a few minutes."""
