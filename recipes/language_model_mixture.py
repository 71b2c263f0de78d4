"""Fine-tune a language model on many sources of text, drawing each by its learned share.

Without --sources and --target it uses text that ships with Python: 15 files of its library,
shuffled words, and for the target its manual. A third of the target is always one more source.
It also runs under torchrun.
"""

from functools import partial
from pathlib import Path
from typing import Any

import support
import torch
import torch.nn.functional as F
from support import text
from support.launch import RANK
from torch import Tensor, nn

from torch_af2ba import DataMixer

Scores = dict[str, Any]


def row_losses(model: nn.Module, tokens: Tensor) -> Tensor:
    logits = model(input_ids=tokens).logits[:, :-1]
    losses = F.cross_entropy(logits.flatten(0, 1), tokens[:, 1:].flatten(), reduction="none")
    return losses.view(len(tokens), -1).mean(1)


def main() -> None:
    parser = support.flags(__doc__)
    parser.add_argument("--sources", type=Path, nargs="+", help="folders or files of text")
    parser.add_argument("--target", type=Path, help="text like that which the model is for")
    parser.add_argument("--model", default="distilbert/distilgpt2")
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--length", type=int, default=15, help="tokens to predict in a row")
    parser.add_argument("--rows", type=int, default=1, help="in a batch, for each source")
    args = support.start(parser, distributed=True)

    texts, target = text.sources_and_target(args)
    cut = partial(text.blocks, tokenize=text.tokenizer(args), length=args.length)
    sample, trusted, test = text.split(cut(target, "the target", least=12))
    sources = {name: cut(content, name) for name, content in texts.items()}
    sources["sample of the target"], test = sample, test.to(args.device)
    size, checks = args.rows * len(sources), {args.steps * n // 24 for n in (1, 2, 3, 4, 6, 9, 15)}

    def run(**options: Any) -> tuple[DataMixer, text.Meter, Scores, Scores]:
        """Train on a mixture, and then for one pass on the trusted rows. Score after each."""
        meter = text.Meter(text.language_model(args), test)
        model = support.parallel(meter.model)
        trainable = [weight for weight in model.parameters() if weight.requires_grad]
        adamw = torch.optim.AdamW(trainable, 3e-3 if args.quick else 1e-4)

        def train_on(tokens: Tensor) -> None:
            adamw.zero_grad()
            row_losses(model, tokens.to(args.device)).mean().backward()
            adamw.step()

        mixer = DataMixer(
            model, row_losses, sources, trusted, batch_size=size, seed=args.seed, **options
        )
        for step, tokens in enumerate(mixer.loader(args.steps), 1):
            train_on(tokens)
            mixer.step()
            if step in checks and not options:
                meter.score()
        mixed = meter.score()
        for tokens in trusted.split(size):
            train_on(tokens)
        return mixer, meter, mixed, meter.score()

    untrained = text.Meter(text.language_model(args), test).score()
    *_, stratified, rival = run(initial=[1] * len(sources), overhead=0)
    mixer, meter, mixed, learned = run()

    needed = meter.tokens_to_reach(stratified["test_loss"], within=mixed["tokens"])
    shares = mixer.shares()
    race = {"tokens_to_match_baseline": needed, "curve": meter.curve[:-1]}
    results = {
        "untrained": {"name": "before training", **untrained},
        "baseline": {"name": "stratified sampling", **stratified},
        "rival": {"name": "stratified, then the trusted rows", **rival},
        "mixture": {"name": "learned mixture", **mixed, **race},
        "learned": {"name": "learned, then the trusted rows", **learned, "shares": shares},
    }
    support.report(args, results)
    if RANK == 0 and not args.json:
        ours = "never got as far" if needed is None else f"matched it after {needed:,}"
        print(f"Stratified sampling took {stratified['tokens']:,} tokens. Learning {ours}.")
    support.report_mixture(args, mixer.report())


if __name__ == "__main__":
    main()
