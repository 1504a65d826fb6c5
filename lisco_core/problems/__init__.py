"""From a problem document to one canonical nonlinear program."""
