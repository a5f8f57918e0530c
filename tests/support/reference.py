"""scikit-learn's solver for logistic regression with an L1 term."""

import sklearn
from packaging.version import Version
from sklearn.linear_model import LogisticRegression


def elastic_net(**options):
    """From version 1.8 on, ``l1_ratio`` alone chooses the penalty."""
    penalty = {} if Version(sklearn.__version__) >= Version("1.8") else {"penalty": "elasticnet"}
    return LogisticRegression(solver="saga", random_state=0, **penalty, **options)
