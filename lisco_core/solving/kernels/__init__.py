"""The compiled solve loop, and the plain arrays that it reads. Nothing here knows about CasADi or torch.

Names follow the paper: z = (w, ν, λ), parameters p, equalities h, inequalities g, residual r.
"""
