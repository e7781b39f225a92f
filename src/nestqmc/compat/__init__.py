"""Open the checkpoints of releases 1.0 and 2.0. Only `estimate` calls this package.

Samples of a multilevel method carry on under today's solvers. Those of release 2.0's proxy and row
solver give an estimate of their own, which is combined with that of any further evaluations.
"""
