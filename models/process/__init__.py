"""What Nguyen and Gelfand's four process models share."""
