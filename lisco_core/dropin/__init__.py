"""An object that is called like the one that ``casadi.nlpsol`` makes."""
