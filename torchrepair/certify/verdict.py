"""The one place where evidence becomes a status, `optimal` and `lower_bound`."""

from __future__ import annotations

from enum import StrEnum
from typing import NamedTuple

import numpy as np

from ..conic.arrays import Floats, Mask
from .boxes.coverage import Coverage
from .classify import Classified, Finding
from .evidence import Certificate, LowerBound
from .iis.conflict import Conflict

OPTIMALITY_GAP = 1e-3  # relative; it allows for the cost of the margin


class RepairStatus(StrEnum):
    """Equal to one of the strings "solvable", "repaired", "unrepairable" and "failed"."""

    SOLVABLE = "solvable"  # nothing had to change
    REPAIRED = "repaired"
    UNREPAIRABLE = "unrepairable"  # proved: no allowed values work
    FAILED = "failed"  # none found

    @property
    def is_success(self) -> bool:
        return self in (RepairStatus.SOLVABLE, RepairStatus.REPAIRED)

    @classmethod
    def of(cls, *, certified: bool, changed: bool, impossible: bool) -> RepairStatus:
        if certified:
            return cls.REPAIRED if changed else cls.SOLVABLE
        return cls.UNREPAIRABLE if impossible else cls.FAILED


class DiagnosisStatus(StrEnum):
    """Equal to "solvable", "infeasible", "unbounded", "ill_posed" or "unknown"."""

    SOLVABLE = "solvable"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    ILL_POSED = "ill_posed"
    UNKNOWN = "unknown"

    @classmethod
    def of(cls, evidence: Certificate | Coverage | Conflict | Classified | None) -> DiagnosisStatus:
        match evidence:
            case Certificate() | Coverage() if evidence.passed.all():
                return cls.SOLVABLE
            case Conflict():
                return cls.INFEASIBLE
            case Classified(Finding.SOLVABLE):
                return cls.SOLVABLE
            case Classified(direction=np.ndarray()):
                return cls.UNBOUNDED
            case Classified(finding) if finding is not Finding.UNKNOWN:
                return cls.ILL_POSED
        return cls.UNKNOWN


class Verdict(NamedTuple):
    """For each element of a batch of repairs."""

    status: tuple[RepairStatus, ...]
    optimal: Mask
    lower_bound: Floats


def is_least(cost: Floats, bound: Floats) -> Mask:
    """A bound above a certified cost by more than the gap is refuted by it, and shows nothing."""
    is_finite = np.isfinite(cost)
    cost = np.where(is_finite, cost, 1.0)
    is_near = abs(cost - bound) <= OPTIMALITY_GAP * abs(cost)
    return is_finite & (is_near | (cost == 0) & (bound >= 0))


def verdict_on(certificate: Certificate, changed: Mask, cost: Floats, bound: LowerBound) -> Verdict:
    certified = certificate.passed
    cost = np.where(certified, cost, np.inf)
    is_as_it_was = certified & ~changed
    values = bound.values
    optimal = is_as_it_was | is_least(cost, values)
    is_usable = (values > -np.inf) & (optimal | (values <= cost))
    lower_bound = np.minimum(np.where(is_usable, values, 0.0), cost)
    facts = zip(certified.tolist(), changed.tolist(), bound.is_infinite.tolist(), strict=True)
    status = tuple(RepairStatus.of(certified=a, changed=b, impossible=c) for a, b, c in facts)
    return Verdict(status, optimal, np.where(is_as_it_was, cost, lower_bound))
