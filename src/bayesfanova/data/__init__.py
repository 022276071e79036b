"""Curves and points, their readers, bundled examples and simulators."""
