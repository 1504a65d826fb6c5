"""Answers and reports as plain data, with their tables and plots. Nothing here needs CasADi or a compiler."""
