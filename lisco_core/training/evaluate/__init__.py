"""How a model does on unseen parameters: the choice of route, the report and promotion."""
