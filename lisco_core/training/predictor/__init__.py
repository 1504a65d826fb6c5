"""The network that predicts a first point, and how it is trained."""
