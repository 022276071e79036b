"""The GP for curves that each have their own positions. Only the values that were seen enter its algebra."""
