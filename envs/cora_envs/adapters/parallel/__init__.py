"""What the PettingZoo and Gymnasium bridges share: both go through the parallel API."""
