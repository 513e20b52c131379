"""List the answers that differ between two commits, worse first. Exit with 1 if any is worse.

The cases are those of judged.py in this checkout. A commit's records are cached until that file
changes, so `judge.py OLD OLD` only records.
"""

import argparse
import hashlib
import json
import math
import os
import subprocess
import sys
import tempfile
from pathlib import Path

CASES = Path(__file__).resolve().with_name("judged.py")
ROOT = CASES.parents[2]
CACHE = Path(tempfile.gettempdir()) / "torchrepair-judge"
GROUPS = ["known", "nonconvex", "units", "fewest", "integer", "scenarios", "conflicts"]
GROUPS += ["layer", "loss", "networks", "regions", "public"]

# Relative and absolute tolerances. A local search may stop elsewhere, and its least may be 0.
CONVEX = {"rel_tol": 1e-3, "abs_tol": 1e-12}
LOCAL = {"rel_tol": 2e-2, "abs_tol": 1e-6}
FINGERPRINT = 1e-3  # of its length
FINGERPRINT_FLOOR = 1e-7

WORSE, CHANGED, BETTER = KINDS = "worse", "changed", "better"
PROOFS = "optimal", "irreducible", "region_proved"


def rank(status):
    return 0 if status.startswith("raised") else {"failed": 1, "unknown": 1}.get(status, 2)


def verdict(field, old, new, tolerance):
    """One of KINDS, or None if the two count as equal."""
    if old == new:
        return None
    if old is None or new is None:
        return WORSE if new is None else CHANGED
    if field == "status":  # of two different definite answers, one is false
        return BETTER if rank(new) > rank(old) else WORSE
    if field in PROOFS:
        return BETTER if new else WORSE
    if field in ("outputs", "gradients"):
        allowed = FINGERPRINT * math.hypot(*old) + FINGERPRINT_FLOOR
        return None if math.dist(old, new) <= allowed else WORSE
    if field == "conflict":
        return CHANGED
    if math.isclose(old, new, **tolerance) or (math.isnan(old) and math.isnan(new)):
        return None
    return BETTER if (new > old if field == "lower_bound" else new < old) else WORSE


def differences(old, new):
    """The kind and the text of each difference between two records of a case."""
    tolerance = LOCAL if old.get("local") else CONVEX
    fields = [field for field in old | new if field not in ("local", "solves", "seconds")]
    if any(str(each["status"]).startswith("raised") for each in (old, new)):
        fields = ["status"]
    for field in fields:
        a, b = old.get(field), new.get(field)
        if isinstance(a, dict) and isinstance(b, dict):  # the parts of a batch
            parts = [(f"{field}[{key}]", a.get(key), b.get(key)) for key in a | b]
        else:
            parts = [(field, *("a batch" if isinstance(x, dict) else x for x in (a, b)))]
        for label, a, b in parts:
            if kind := verdict(field, a, b, tolerance):
                yield kind, f"{label}: {shown(a)} -> {shown(b)}"
    # A lower cost or a higher bound is no gain if it contradicts the other commit's proof.
    for one, other in (old, new), (new, old):
        cost, bound = one.get("cost"), other.get("lower_bound")
        if None not in (cost, bound) and cost < bound and verdict("cost", bound, cost, tolerance):
            yield WORSE, f"a cost of {cost:.6g} is below the other's bound of {bound:.6g}"


def shown(value):
    if isinstance(value, list):
        return f"({', '.join(map(shown, value))})"
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def report(old, new):
    """Print how two sets of records, each by group and case, differ. Give the exit status."""
    lost = {"status": "raised before the case was built"}
    found = [
        (kind, f"{group}: {name}: {text}")
        for group in old
        for name in old[group] | new[group]
        for kind, text in differences(old[group].get(name, lost), new[group].get(name, lost))
    ]
    for kind, text in sorted(found, key=lambda each: KINDS.index(each[0])):
        print(f"{kind:8}{text}")
    print(f"\n{'group':10}{'cases':>6}{'solves':>20}{'seconds':>20}")
    for group in old:
        solves, seconds = (
            [sum(case[field] for case in each[group].values()) for each in (old, new)]
            for field in ("solves", "seconds")
        )
        totals = "{:9} -> {:7}{:9.1f} -> {:7.1f}".format(*solves, *seconds)
        print(f"{group:10}{len(old[group]):6}{totals}")
    kinds = [kind for kind, _ in found]
    print("\n" + ", ".join(f"{kinds.count(kind)} {kind}" for kind in KINDS))
    return int(WORSE in kinds)


def git(*arguments):
    return subprocess.check_output(["git", "-C", ROOT, *arguments])


def records(revision, groups, data):
    """By group and case. No revision means the work tree, which is never cached."""
    with tempfile.TemporaryDirectory() as scratch:
        source, folder = ROOT, Path(scratch)
        if revision:
            commit = git("rev-parse", "--verify", f"{revision}^{{commit}}").decode().strip()
            source = Path(scratch)
            folder = CACHE / f"{commit}-{hashlib.sha256(CASES.read_bytes()).hexdigest()[:12]}"
            folder.mkdir(parents=True, exist_ok=True)
            archive = git("archive", commit, "torchrepair")
            subprocess.run(["tar", "-x", "-C", source], input=archive, check=True)
        if missing := [group for group in groups if not (folder / f"{group}.json").exists()]:
            print(f"Recording {revision or 'the work tree'}", file=sys.stderr)
            path = os.pathsep.join(map(str, (source, ROOT / "examples")))
            # One thread keeps sums in one order, and does not stall on a busy machine.
            fixed = {"PYTHONPATH": path, "PYTHONHASHSEED": "0", "OMP_NUM_THREADS": "1"}
            command = [sys.executable, CASES, source, folder, data or "", *missing]
            subprocess.run(command, env=os.environ | fixed, check=True)
        return {group: json.loads((folder / f"{group}.json").read_text()) for group in groups}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("old", help="a git revision")
    parser.add_argument("new", nargs="?", help="another; by default, the work tree")
    parser.add_argument("--data", type=Path, help="a folder with the public data")
    parser.add_argument("--only", choices=GROUPS, nargs="+", metavar="GROUP", help=" ".join(GROUPS))
    given = parser.parse_args()
    groups = given.only or [group for group in GROUPS if given.data or group != "public"]
    if "public" in groups and not (given.data and (given.data / "netlib").is_dir()):
        parser.error("the group public needs --data, a folder with the public data")
    try:
        sys.exit(report(*(records(each, groups, given.data) for each in (given.old, given.new))))
    except subprocess.CalledProcessError as error:
        parser.exit(2, f"{error}\n")
