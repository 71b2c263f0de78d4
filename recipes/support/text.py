"""Text sources, a causal language model, and its test loss by the tokens spent."""

import argparse
import math
import random
import sys
import sysconfig
import zlib
from collections.abc import Callable
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any

import torch
import transformers
from torch import Tensor, nn

from .launch import RANKS

Tokenizer = Callable[[str], list[int]]
_MOST_CHARACTERS = 20_000_000
_HASHED_WORDS = 512
_SOURCE_CHARACTERS = 100_000
# Code of many kinds, and tables.
_LIBRARY = """
    _pydecimal.py argparse.py asyncio/base_events.py difflib.py email/_header_value_parser.py
    encodings/cp437.py html/entities.py http/cookiejar.py ipaddress.py locale.py
    logging/handlers.py pickletools.py statistics.py tarfile.py xml/dom/minidom.py
"""
_TRUSTED_ROWS = _TEST_ROWS = 128
_PASSAGE_ROWS = 32


def read(path: Path) -> str:
    """A text file, or every one under a folder. Hidden and binary files are left out."""
    files = sorted(path.rglob("[!.]*")) if path.is_dir() else [path]
    visible = [f for f in files if not any(p[0] == "." for p in f.relative_to(path).parts)]
    texts, size = [], 0
    for file in filter(Path.is_file, visible):
        if size < _MOST_CHARACTERS and "\0" not in (text := _decode(file.read_bytes())):
            texts.append(text.replace("\r\n", "\n").replace("\r", "\n"))
            size += len(text)
    if not size:
        sys.exit(f"error: {path} holds no text")
    return "\n".join(texts)[:_MOST_CHARACTERS]


def _decode(content: bytes) -> str:
    try:
        return content.decode(
            "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        )
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")


def sources_and_target(args: argparse.Namespace) -> tuple[dict[str, str], str]:
    """The user's text, or else Python's own: its library for sources, its manual for the target."""
    if bool(args.sources) != bool(args.target):
        sys.exit("error: give both --sources and --target, or neither")
    if args.sources:
        return {str(path): read(path) for path in args.sources}, read(args.target)
    library = Path(sysconfig.get_path("stdlib"))
    texts = {name: read(library / name)[:_SOURCE_CHARACTERS] for name in _LIBRARY.split()}
    paragraphs = dict.fromkeys("\n\n".join(topics.values()).split("\n\n"))  # it repeats itself
    manual = " ".join(paragraphs).split()
    spare = len(manual) // 10
    shuffled, manual = random.Random(args.seed).sample(manual[:spare], spare), manual[spare:]
    sources = {name: " ".join(text.split()) for name, text in texts.items()}
    return sources | {"shuffled": " ".join(shuffled)}, " ".join(manual)


def blocks(text: str, name: str, tokenize: Tokenizer, length: int, least: int = 1) -> Tensor:
    """Rows of `length` + 1 tokens, of which all but the first are predicted."""
    tokens, width = tokenize(text), length + 1
    if len(tokens) < least * width:
        sys.exit(f"error: {name} has {len(tokens)} tokens, and at least {least * width} are needed")
    return torch.tensor(tokens[: len(tokens) // width * width]).view(-1, width)


def split(target: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Deals out whole passages: to one more source, to a few trusted rows, and to the test rows."""
    passages = target.split(min(_PASSAGE_ROWS, len(target) // 3))
    sample, trusted, test = (torch.cat(passages[i::3]) for i in range(3))
    trusted = trusted[:: math.ceil(len(trusted) / _TRUSTED_ROWS)]
    return sample, trusted, test[:: math.ceil(len(test) / _TEST_ROWS)]


def tokenizer(args: argparse.Namespace) -> Tokenizer:
    if args.quick:
        return lambda text: [zlib.crc32(word.encode()) % _HASHED_WORDS for word in text.split()]
    pretrained = transformers.AutoTokenizer.from_pretrained(args.model)
    return lambda text: pretrained(text, verbose=False)["input_ids"]


def language_model(args: argparse.Namespace) -> nn.Module:
    """The named model with only its last two blocks trainable, or a tiny new one."""
    torch.manual_seed(args.seed)
    if args.quick:
        shape = {"n_embd": 32, "n_layer": 1, "n_head": 2, "n_positions": args.length + 1}
        shape |= {"tie_word_embeddings": False, "attn_pdrop": 0, "embd_pdrop": 0, "resid_pdrop": 0}
        config = transformers.GPT2Config(
            **shape, vocab_size=_HASHED_WORDS, bos_token_id=0, eos_token_id=0, use_cache=False
        )
        return transformers.GPT2LMHeadModel(config).to(args.device)
    model = transformers.AutoModelForCausalLM.from_pretrained(
        args.model, use_cache=False, dtype=torch.float32
    )
    stack = max((m for m in model.modules() if isinstance(m, nn.ModuleList)), key=len)
    model.requires_grad_(False)
    stack[-2:].requires_grad_(True)
    return model.to(args.device).train()


class Meter:
    """Counts the tokens of every pass that trains or probes, and takes the test loss.

    Attributes:
        curve: Pairs of tokens and test loss.
    """

    def __init__(self, model: nn.Module, test: Tensor) -> None:
        self.model, self.test = model, test
        self.tokens, self.curve = 0, list[tuple[int, float]]()
        model.register_forward_pre_hook(self._count, with_kwargs=True)

    def _count(self, model: nn.Module, _: Any, inputs: dict[str, Tensor]) -> None:
        self.tokens += model.training * inputs["input_ids"].numel() * RANKS

    @torch.no_grad()
    def score(self) -> dict[str, float]:
        if not self.curve or self.curve[-1][0] != self.tokens:
            parts = self.test.split(16)
            total = sum(len(p) * self.model.eval()(input_ids=p, labels=p).loss for p in parts)
            self.model.train()
            self.curve.append((self.tokens, float(total) / len(self.test)))
        loss = self.curve[-1][1]
        return {"test_loss": loss, "perplexity": math.exp(loss), "tokens": self.tokens}

    def tokens_to_reach(self, loss: float, within: float) -> int | None:
        """At the first measurement that is as good, with no interpolation."""
        return next((n for n, reached in self.curve if reached <= loss and n <= within), None)
