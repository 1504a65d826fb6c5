"""The expressions of a document: their grammar, their meaning and their cost."""
