"""First estimates by least squares, from which priors, checks and answers start."""
