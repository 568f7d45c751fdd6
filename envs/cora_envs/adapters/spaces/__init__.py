"""The spaces of Gymnasium and JaxMARL as the flat arrays that the networks take and give."""
