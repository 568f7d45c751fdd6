"""The paper's matrix and differential games."""
