"""Running the service: its processes, logs, metrics and health."""
