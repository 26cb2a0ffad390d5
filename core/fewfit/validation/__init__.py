"""Tests on held-out tasks: how they are split and scored, and how intervals are calibrated."""
