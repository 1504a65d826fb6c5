"""The Celery worker, for training and sweeps."""
