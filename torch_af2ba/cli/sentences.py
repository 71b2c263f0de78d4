"""Text as the embeddings of a sentence-transformers model."""

from collections.abc import Callable, Sequence

import numpy as np
from sentence_transformers import SentenceTransformer
from transformers.utils import logging

from torch_af2ba.cli.cells import encodable
from torch_af2ba.cli.errors import refusing


def load_embedder(name: str, device: str, progress: bool) -> Callable[[Sequence[str]], np.ndarray]:
    logging.set_verbosity_error()
    if not progress:
        logging.disable_progress_bar()
    with refusing(f"--text-model {name} did not load"):
        model = SentenceTransformer(name, device=device)

    def embed(texts: Sequence[str]) -> np.ndarray:
        places = {text: place for place, text in enumerate(dict.fromkeys(texts))}
        distinct = list(map(encodable, places))
        rows = model.encode(distinct, normalize_embeddings=True, show_progress_bar=progress)
        return np.asarray(rows, dtype=np.float32)[[places[text] for text in texts]]

    return embed
