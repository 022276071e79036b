"""The format of saved fits, and the migrations of older ones."""
