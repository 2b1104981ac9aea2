"""Tune the weights on a noisy scene, with LambdaSearchCV and with scikit-learn's own search."""

import argparse

from matplotlib.figure import Figure
from sklearn.model_selection import GridSearchCV

from sktensorcart import LambdaSearchCV, StructuredCPCartographer
from sktensorcart.datasets import make_paper_scene
from sktensorcart.metrics import relative_error
from sktensorcart.plotting import SearchDisplay


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sources", type=int, default=4)
    parser.add_argument("--folds", type=int, default=5)
    parser.add_argument("--jobs", type=int, default=1)
    arguments = parser.parse_args()
    scene = make_paper_scene(snr_db=-5, n_sources=arguments.sources, random_state=0)
    model = StructuredCPCartographer(arguments.sources, grid=scene.grid)
    options = {"cv": arguments.folds, "n_jobs": arguments.jobs}

    search = LambdaSearchCV(model, verbose=True, **options).fit(scene.Y, scene.gamma_m)
    print("lambda_p  lambda_b  lambda_c  held-out error (dB)")
    results = search.cv_results_
    for index, params in enumerate(results["params"]):
        weights = "".join(f"{value:8g}  " for value in params.values())
        mark = "  <- chosen" if index == search.best_index_ else ""
        print(f"{weights}{-results['mean_test_score'][index]:.4f}{mark}")

    truth = scene.propagation_tensor()
    for name, fitted in ("defaults", model.fit(scene.Y, scene.gamma_m)), ("choice", search):
        print(
            f"Error of X with the {name}: {relative_error(truth, fitted.propagation_tensor()):.3f}"
        )

    # gamma_m stands where y does, so scikit-learn splits its rows along with the sensors.
    stock = GridSearchCV(model, {"lambda_p": [0.1, 1, 10]}, **options).fit(scene.Y, scene.gamma_m)
    print(f"GridSearchCV chose {stock.best_params_}")

    figure = Figure(figsize=(7, 4), layout="constrained")
    SearchDisplay.from_estimator(search, ax=figure.subplots())
    figure.savefig("tuning.png", dpi=100)
    print("Saved the candidates' errors to tuning.png")


if __name__ == "__main__":
    main()
