"""Function posteriors, with their bands, regions and diagnostics."""
