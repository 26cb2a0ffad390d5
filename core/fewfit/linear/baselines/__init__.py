"""The nine methods that the paper compares Meta-SP with. They need `Tasks` in memory."""
