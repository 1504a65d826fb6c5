"""The numerical study of Lüken and Lucia's paper, repeated with this solver."""
