"""From a problem that is written in CasADi to a document."""
