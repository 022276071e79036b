"""For each family, small versions of a user's model whose posterior an oracle knows."""
