"""The fit of `flexible`. `run` has its steps, and docs/flexible.md its model."""
