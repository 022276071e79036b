"""The models and fits that a user holds, and the opening of saved ones."""
