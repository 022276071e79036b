"""How curves vary: sds, correlations, reliability and principal components."""
