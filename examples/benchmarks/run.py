"""Print the tables of docs/performance.md."""

import argparse
import sys
import warnings
from pathlib import Path

sys.path.append(str(Path(__file__).parent.parent))  # the paper's examples

import conflicts
import constrained
import disguises
import fewest
import growth
import hard_models
import layer_sizes
import loss_on_grids
import minibatch
import nonconvex
import outcomes
import quality
import regions
import scenarios
import speed
import training

PARTS = {
    part.__name__: part
    for part in (
        quality,
        disguises,
        nonconvex,
        hard_models,
        fewest,
        conflicts,
        scenarios,
        speed,
        layer_sizes,
        loss_on_grids,
        growth,
        training,
        constrained,
        outcomes,
        regions,
        minibatch,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", type=Path, help="a folder with the public data")
    parser.add_argument("--only", choices=PARTS, nargs="+", default=PARTS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")  # the baselines have much to say
    for part in map(PARTS.get, arguments.only):
        part.main()
        if arguments.data and hasattr(part, "on_public_data"):
            part.on_public_data(arguments.data)
