"""The paper's GP, for curves that each have their own positions."""
