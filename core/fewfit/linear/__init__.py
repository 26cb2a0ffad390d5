"""The linear methods: Meta-SP, its refinements, and the baselines. Each learns a prior over θ."""
