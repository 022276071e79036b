"""What is computed from a posterior: contrasts, sizes, normal ranges and the second opinion."""
