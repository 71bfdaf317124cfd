"""Save models in every way under one NumPy, and check them under another.

Usage: python .ci/saved_files.py (save | open) FOLDER
"""

import pickle
import sys
import warnings
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
from sklearn.exceptions import InconsistentVersionWarning

import gb3quantile as gb3

action, folder = sys.argv[1], Path(sys.argv[2])
X, y = gb3.datasets.make_gb3_regression(300, random_state=0)
X = pd.DataFrame(X, columns=["a", "b", "c"]).assign(g=np.arange(300) % 20)
for protocol in range(pickle.HIGHEST_PROTOCOL + 1):
    by_pickle, by_joblib = (folder / f"{protocol}.{kind}" for kind in ("pickle", "joblib"))
    if action == "save":
        listed = gb3.GB3QuantileRegressor(mu_features=X.columns[:2])
        models = [
            gb3.GB3QuantileRegressor(mu_features="s(a) + (b | g)"),
            gb3.MultiQuantileGB3Regressor(listed, pd.Series([0.2, 0.8])),
        ]
        cases = [(model, model.fit(X, y).predict(X).tolist()) for model in models]
        by_pickle.write_bytes(pickle.dumps(cases, protocol))
        joblib.dump(cases, by_joblib, protocol=protocol)
    else:
        warnings.simplefilter("ignore", InconsistentVersionWarning)
        for model, expected in pickle.loads(by_pickle.read_bytes()) + joblib.load(by_joblib):
            np.testing.assert_allclose(model.predict(X), expected, rtol=1e-9)
