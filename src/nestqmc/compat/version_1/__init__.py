"""Open version-1 checkpoints, which hold samples but not the plan that they were drawn for.

That plan comes back only by running release 1.0's pilot again, so this package keeps that pilot as
it was. Do not tune it, and do not import from it: `fitting` is free to change because of that.
"""
