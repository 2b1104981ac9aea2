"""Locate a Bluetooth tag in a flat with six anchors, against nearest fingerprints.

Data: Kolakowski, doi 10.5281/zenodo.5457591, CC BY 4.0.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy.stats import chi2
from sklearn.neighbors import KNeighborsRegressor

from sktensorcart import calibrate, from_db

UNHEARD_DBM = -90.0


def fingerprints(survey_db: np.ndarray, places: np.ndarray, test_db: np.ndarray) -> np.ndarray:
    """Average the places of the five survey slots nearest in dB, weighted by that distance."""
    survey, test = (np.nan_to_num(db.T, nan=UNHEARD_DBM) for db in (survey_db, test_db))
    return KNeighborsRegressor(5, weights="distance").fit(survey, places).predict(test)


def row(name: str, misses: np.ndarray, covariances: np.ndarray | None = None) -> str:
    """Format one method's errors; a slot left unlocated counts as infinitely wrong."""
    errors = np.nan_to_num(np.linalg.norm(misses, axis=1), nan=np.inf)
    median, tail = np.quantile(errors, [0.5, 0.9], method="higher")
    inside = ""
    if covariances is not None:
        squared = np.einsum("ti,tij,tj->t", misses, np.linalg.inv(covariances), misses)
        inside = f"{np.mean(squared < chi2.ppf(0.9, 2)):.0%}"
    return f"| {name} | {median:.2f} m | {tail:.2f} m | {inside} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path, help="warsaw.npz")
    with np.load(parser.parse_args().path) as file:
        data = {name: file[name].astype(float) for name in file}
    survey, places = data["survey_dbm"], data["survey_positions"]
    test, true = data["test_dbm"], data["test_positions"]
    channel = calibrate(from_db(survey)[:, None], data["sensors"], places)
    print("| | Median error | 90th percentile | Truth inside the 90% ellipse |\n|---|---|---|---|")
    for name, correct_drift in {"`locate`": True, "`locate`, no drift correction": False}.items():
        found, covariances = channel.locate(
            from_db(test)[:, None], return_covariance=True, correct_drift=correct_drift
        )
        print(row(name, found - true, covariances))
    print(row("Five nearest fingerprints", fingerprints(survey, places, test) - true))


if __name__ == "__main__":
    main()
