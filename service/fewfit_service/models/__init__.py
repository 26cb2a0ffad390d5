"""Numbered model versions and their aliases."""
