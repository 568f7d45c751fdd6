"""Parts that both the actors and the critics are built from."""
