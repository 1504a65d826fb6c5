"""The learned step: its networks, its training loop and its preconditioners."""
