"""Self-supervised training. Only the modules that need torch import it."""
