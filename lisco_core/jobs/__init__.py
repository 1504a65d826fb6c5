"""Training jobs: their records, leases and runner, and the two ways of starting the runner."""
