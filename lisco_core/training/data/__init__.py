"""The parameters and certified answers that a run learns from, and the units that they suggest."""
