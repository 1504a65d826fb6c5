"""The two kinds of document, laid out as a nonlinear program."""
