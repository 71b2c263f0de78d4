"""Turn the columns into one matrix. `find_label_errors` puts them on a common scale itself."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.impute import SimpleImputer
from sklearn.preprocessing import OneHotEncoder, normalize

from torch_af2ba.cli.cells import name_key
from torch_af2ba.cli.columns.kinds import Feature

Embedder = Callable[[Sequence[str]], np.ndarray]

_MOST_CATEGORIES = 1000
_MOST_TERMS = 50_000
_MOST_DENSE_CELLS = 50_000_000
_MOST_CHARACTERS = 20_000_000  # n-grams of letters cost about 100 bytes a character
# Scripts without spaces give one token a character. One-letter words and symbols count too.
_TOKEN = r"[\u0e00-\u0eff\u3040-\u30ff\u3400-\u9fff]|[\w\u0300-\u036f\u0900-\u0dff]+|[^\w\s]"


def encode(features: Sequence[Feature], embed: Embedder | None = None) -> Any:
    """A row for each row of the features. Text goes through `embed`, or else TF-IDF."""
    # In the order of their names, so that the order in the file changes nothing.
    used = sorted((f for f in features if f.is_used), key=lambda f: name_key(f.name))
    blocks: list[Any] = []
    if numeric := [_numbers(f) for f in used if f.kind in ("number", "date", "vector")]:
        numbers = np.hstack(numeric)
        imputer = SimpleImputer(strategy="median", add_indicator=True, copy=False)
        blocks.append(imputer.fit_transform(numbers) if np.isnan(numbers).any() else numbers)
    if categories := [f.values for f in used if f.kind == "category"]:
        encoder = OneHotEncoder(max_categories=_MOST_CATEGORIES, drop="if_binary")
        blocks.append(encoder.fit_transform(np.column_stack(categories)))
    texts = [f.values.tolist() for f in used if f.kind == "text"]
    blocks += [(embed or _tf_idf)(column) for column in texts]

    if len(blocks) == 1 and not categories:
        return blocks[0]
    cells = sum(block.shape[0] * block.shape[1] for block in blocks)
    filled = sum(block.size for block in blocks)  # a sparse block's size counts what it stores
    if (texts and embed is None) or cells > max(_MOST_DENSE_CELLS, 3 * filled):
        return sparse.hstack([sparse.csr_array(block) for block in blocks], format="csr")
    return np.hstack([block.toarray() if sparse.issparse(block) else block for block in blocks])


def _numbers(feature: Feature) -> np.ndarray:
    values = feature.values
    if feature.kind == "vector":
        return values[:, ~np.isnan(values).all(0)]
    if feature.kind == "number":
        return values[:, None]
    # The moment itself, and its place in the year, the week and the day.
    periods = [365.2425, 7.0] + [1.0] * bool(np.nansum(values % 1))
    angles = 2 * np.pi * (values[:, None] % periods / periods)
    return np.column_stack([values, np.sin(angles).round(9), np.cos(angles).round(9)])


def _tf_idf(texts: Sequence[str]) -> Any:
    """Words and pairs of words; in a small corpus also runs of letters, which survive spelling."""
    views: list[dict[str, Any]] = [{"token_pattern": _TOKEN, "ngram_range": (1, 2)}]
    if sum(map(len, texts)) <= _MOST_CHARACTERS:
        views.append({"analyzer": "char_wb", "ngram_range": (3, 5)})
    blocks = [sparse.csr_array((len(texts), 1))]
    for view in views:
        vectorizer = TfidfVectorizer(min_df=2, max_features=_MOST_TERMS, sublinear_tf=True, **view)
        try:
            blocks.append(vectorizer.fit_transform(texts))
        except ValueError:  # no term occurs twice
            continue
    return normalize(sparse.hstack(blocks, format="csr"))
