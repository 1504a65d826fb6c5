"""From an Nlp's expressions to tapes: repeats become patterns, and each pattern is differentiated once.

``reading`` makes a ``graph`` of the expressions, ``elements`` cuts that into linear terms and patterns,
``derivatives`` extends each pattern, ``functions`` says what sums to each result, and ``writing`` lays it all out.
"""
