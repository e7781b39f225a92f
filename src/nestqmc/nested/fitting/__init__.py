"""The pilots that fit a preset's parts to a problem, and so make a plan.

"auto" uses only `form`, `grids` and `peaks`.
"""
