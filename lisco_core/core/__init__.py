"""The solve loop, in C, and what Python needs to call it. Nothing here knows about CasADi or torch."""
