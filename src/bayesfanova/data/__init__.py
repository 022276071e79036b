"""Curves, readers, designs, bundled examples and simulators."""
