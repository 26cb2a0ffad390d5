"""The routes, in a file for each resource. A file's docstring names its paths."""
