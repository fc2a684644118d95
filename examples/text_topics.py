"""From texts, through tf-idf, to the top terms of each cluster. The rows stay sparse throughout.

Give it a file with one text on each line. Without one, it takes the docstrings of scikit-learn's estimators.
"""

import sys
from pathlib import Path

import numpy as np
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.utils import all_estimators

from mskm_dask import MultiSwapKMeans

if len(sys.argv) > 1:
    texts = Path(sys.argv[1]).read_text(encoding="utf-8").splitlines()
else:
    texts = [estimator.__doc__ for _, estimator in all_estimators()]

vectorizer = TfidfVectorizer(stop_words="english", min_df=2, max_df=0.3, sublinear_tf=True, dtype=np.float32)
rows = vectorizer.fit_transform(texts)
terms = vectorizer.get_feature_names_out()
print(f"{rows.shape[0]:,} texts and {len(terms):,} terms, of which a text has {rows.nnz / rows.shape[0]:.0f}")

# A text with no known term has no direction, so it is left out and gets the label -1.
model = MultiSwapKMeans(12, metric="cosine", nan_policy="omit", random_state=0).fit(rows)

print("Top terms:")
for cluster, center in enumerate(model.cluster_centers_):
    top = terms[np.argsort(-center)[:6]]
    print(f"{cluster:3} {np.count_nonzero(model.labels_ == cluster):7,} texts: {', '.join(top)}")
