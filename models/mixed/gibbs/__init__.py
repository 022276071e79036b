"""The factor model's Gibbs samplers: `rotated` where the curves can be made independent, and else `general`."""
