"""From an Nlp's expressions to the tables that the core runs, and from those to machine code.

``from_sx`` makes a ``graph`` of the expressions, ``repeats`` cuts that into linear terms and patterns, ``autodiff``
differentiates each pattern once, ``functions`` says what sums to each result, and ``tape`` lays it all out.
``elimination`` plans the factorisation. The core interprets both until their machine code arrives: ``unroll`` makes
straight lines of operations, and ``render_llvm`` and ``jit`` translate those. Both ways give the same bits.
"""
