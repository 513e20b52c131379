"""Print the tables of docs/performance.md."""

import argparse
import sys
import warnings
from pathlib import Path

sys.path.append(str(Path(__file__).parent.parent))  # the paper's examples

import growth
import minibatch
import quality
import speed
import training

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", type=Path, help="a folder with netlib/ and sdp/ in it")
    parser.add_argument("--only", choices=["quality", "speed", "growth", "training", "minibatch"])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")  # the baselines have much to say
    for name, main in [
        ("quality", lambda: quality.main(arguments.data)),
        ("speed", speed.main),
        ("growth", growth.main),
        ("training", training.main),
        ("minibatch", minibatch.main),
    ]:
        if arguments.only in (None, name):
            main()
