"""Uploaded and simulated tables."""
