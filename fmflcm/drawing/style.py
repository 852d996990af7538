"""The look that all figures share."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's palette, which colour-blind readers can tell apart.
_PALETTE = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#000000")


def cluster_colour(cluster: int) -> str:
    """The colour of a cluster, numbered from 1."""
    return _PALETTE[(cluster - 1) % len(_PALETTE)]


def literal(text: object) -> str:
    """A user's text, safe from Matplotlib's reading of `$` as maths."""
    return str(text).replace("$", r"\$")


def new_figure(
    rows: int = 1, columns: int = 1, *, height: float = 3.4, width: float = 7.0, **options: Any
) -> tuple["Figure", Any]:
    """A figure and a flat array of its axes. The white ground keeps it legible on a dark page."""
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(
        rows, columns, figsize=(width, height), layout="constrained", squeeze=False, **options
    )
    # Unregistered from pyplot, it shows once in a notebook and is freed with its last reference.
    plt.close(figure)
    figure.set_facecolor("white")
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes.ravel()
