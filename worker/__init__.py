"""The Celery training worker."""
