"""What is learned of a map before any network is trained: its domain, units and linear part."""
