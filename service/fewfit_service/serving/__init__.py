"""Adapting to tasks, storing them, and predicting."""
