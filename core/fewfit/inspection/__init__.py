"""What a fitted model is worth: diagnostics, warnings, effects, and comparisons of methods."""
