"""What follows when the first route does not certify: further attempts, IPOPT, and the status of a failure."""
