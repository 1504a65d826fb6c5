"""Accuracy and speed beside other solvers. What ``lisco bench`` runs; not a public interface."""
