"""Learning from the ordered calls of a control loop. Nothing here needs torch."""
