"""Run the five methods of Xu, He and Wang on a portfolio of calls."""

import argparse
import sys

from nestqmc.cli import common, comparison

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    comparison.add_multi_asset_options(parser)
    sys.exit(common.execute(parser, comparison.multi_asset))
