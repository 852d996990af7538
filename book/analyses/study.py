"""The simulation study of the paper's section 3, with the limits that the book sets beside it."""

from book.analyses.store import folder
from fmflcm.simulation import run_study

if __name__ == "__main__":
    run_study(folder(), n_jobs=-1)
    run_study(folder(), methods=["Bayes", "Oracle"], n_jobs=-1)
    run_study(
        folder(),
        methods=["Single-start"],
        n=[180],
        p=[240],
        alpha=[0.8],
        n_jobs=-1,
    )
    printed = {"design": "printed", "replicates": 20, "n_jobs": -1}
    run_study(folder(), methods=["FGS-Net", "Bayes", "Oracle"], **printed)
    run_study(folder(), methods=["FGS-Net"], errors="correlated", **printed)
