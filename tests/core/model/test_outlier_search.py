import numpy as np

from fewfit.model.outliers import _find_outliers


def test_the_search_ends_when_rounding_has_spoiled_the_precision_matrix():
    residual = np.append([50.0, 50.0], np.ones(8))
    precision = np.array([[0.0, 1e-6], [1e-6, 0.0]])  # removing either row brings the other back
    residual[1] *= -1
    assert set(_find_outliers(residual, np.arange(2), precision, (20.0, 20.0))) <= {0, 1}
