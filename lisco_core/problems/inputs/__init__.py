"""What users hand in: documents and parameters in files, and parameter values."""
