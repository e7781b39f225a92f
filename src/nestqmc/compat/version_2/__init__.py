"""Turn the samples of release 2.0's proxy and row solver into results.

A file holds neither their scenarios nor their result, so this package keeps the formulas that give
both back. It fits nothing and plans no round. Do not tune it.
"""
