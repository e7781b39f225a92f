"""Run the five methods of Xu, He and Wang on a single put."""

import argparse
import sys

from nestqmc.cli import common, comparison

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    comparison.add_options(parser, outer=200_000, rmse=1e-3)
    sys.exit(common.execute(parser, comparison.single_asset))
