"""Run the five methods of Xu, He and Wang, and auto, on a single put."""

import argparse
import sys

from multi_asset import compare

import nestqmc as nq
from nestqmc.cli import common, comparison_options


def main(args):
    put = nq.models.single_put()
    return compare(args, put, nq.Probability(put.threshold), "One put", "single_asset")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    comparison_options.add_options(parser, outer=200_000, rmse=1e-3)
    sys.exit(common.execute(parser, main))
