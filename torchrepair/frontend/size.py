"""Refuse a problem that would exhaust memory, before any of it is used."""

MAX_SIZE = 2e8  # one PSD block of order 167
_GIGABYTES_PER_ENTRY = 64e-9  # a solver keeps about eight float64 copies


def check_size(variables: int, psd_orders: list[int], max_size: float) -> None:
    """A solver keeps a dense matrix with a row and a column for each entry of a PSD block."""
    size = variables + sum((k * (k + 1) // 2) ** 2 for k in psd_orders)
    if size > max_size:
        blocks = f"PSD blocks of order up to {max(psd_orders)}" if psd_orders else "no PSD block"
        raise ValueError(
            f"The problem is too large: with {variables} variables and {blocks}, its size is "
            f"{size:.3g}, and max_size is {max_size:.3g}. Split or shrink it, or raise max_size= "
            f"if you can spare {size * _GIGABYTES_PER_ENTRY:.3g} GB of memory or more."
        )
