"""Plots: arrays in, Axes out. Other layers import these when asked to draw, since Matplotlib loads slowly."""
