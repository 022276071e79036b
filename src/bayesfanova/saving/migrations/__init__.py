"""All that reads an older format. docs/saved-fits.md says how each format differs."""
