"""Independent answers for the samplers. They share no likelihood or conditional code with `models`."""
