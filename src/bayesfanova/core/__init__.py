"""The contracts that every model meets: its problem, prior, engine and posterior."""
