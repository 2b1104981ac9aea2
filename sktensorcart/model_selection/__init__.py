"""Choose an estimator's weights by cross-validation."""

from sktensorcart.model_selection.search import LambdaSearchCV

__all__ = ["LambdaSearchCV"]
