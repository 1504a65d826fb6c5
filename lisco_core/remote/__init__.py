"""What `Client` hands out, and the protocols behind it. Nothing here imports CasADi."""
