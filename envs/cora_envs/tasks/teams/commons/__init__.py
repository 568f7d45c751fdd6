"""Fishers who share their stocks with their neighbours."""
