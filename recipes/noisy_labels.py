"""Train a CNN on labels from five annotators, of whom three are poor, with a few trusted rows.

`train_with_noisy_labels` learns how each annotator errs, and corrects the labels. The rivals get
the same rows: they train on the noisy ones, and are then fine-tuned on the trusted ones.
"""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import support
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.data import TensorDataset

from torch_af2ba import train_with_noisy_labels

# How often each annotator errs. The first three then guess; the others name the next class.
ERROR_RATES = torch.tensor([0.05, 0.2, 0.9, 0.6, 0.8])
adamw = partial(torch.optim.AdamW, lr=2e-3)


def annotate(truth: Tensor, n_classes: int) -> tuple[Tensor, Tensor]:
    annotators = torch.arange(len(truth)) % len(ERROR_RATES)
    shift = torch.where(annotators < 3, torch.randint(1, n_classes, truth.shape), 1)
    errs = torch.rand(len(truth)) < ERROR_RATES[annotators]
    return (truth + errs * shift) % n_classes, annotators


def gce(logits: Tensor, labels: Tensor) -> Tensor:
    """Generalised cross-entropy, which gives up on rows that the model finds unlikely."""
    return (1 - logits.softmax(1).gather(1, labels[:, None]).clamp(min=1e-12) ** 0.7).mean() / 0.7


def main() -> None:
    args = support.start(support.flags(__doc__, images=True))
    data = support.images(args)
    rows, checked, steps = (1200, 60, 200) if args.quick else (6000, 200, 800)
    rows = min(rows, len(data.train_labels) - checked)
    labels, annotators = annotate(data.train_labels[:rows], len(data.class_names))
    train = TensorDataset(data.train_inputs[:rows], labels, annotators)
    trusted = TensorDataset(data.train_inputs[-checked:], data.train_labels[-checked:])
    test = data.test_inputs.to(args.device), data.test_labels.to(args.device)

    model = support.small_cnn(data, args)
    result = train_with_noisy_labels(model, train, trusted, steps=steps, inner=adamw)

    def fit(net: nn.Module, rows: TensorDataset, steps: int, loss: Callable[..., Tensor]) -> None:
        optimizer, stream = adamw(net.parameters()), support.batches(rows.tensors[:2], 64, args)
        for _, (inputs, labels) in zip(support.steps(steps, "rivals"), stream, strict=False):
            optimizer.zero_grad()
            loss(net(inputs), labels).backward()
            optimizer.step()

    scores: dict[str, dict[str, Any]] = {}
    for name, loss in (("noisy labels", F.cross_entropy), ("GCE", gce), ("trusted rows", None)):
        plain = support.small_cnn(data, args)
        if loss:
            fit(plain, train, steps, loss)
            scores[name] = {"name": name, **support.score(plain, *test)}
            name += ", then fine-tuned"
        fit(plain, trusted, steps // 6, F.cross_entropy)
        scores[name] = {"name": name, **support.score(plain, *test)}
    baseline = scores.pop("noisy labels")
    rival = max(scores.values(), key=lambda one: one["accuracy"])
    learned: dict[str, Any] = {"name": "corrected labels", **support.score(model, *test)}
    support.report(args, {"baseline": baseline, "rival": rival, "learned": learned})
    if learned["accuracy"] <= rival["accuracy"]:
        print("The corrected labels do not beat the simple rival here.", file=sys.stderr)

    estimated = 1 - result.correction.confusion().diagonal(dim1=1, dim2=2).mean(1)
    lines = {"true": ERROR_RATES, "learned": estimated}
    support.plot(args, list("ABCDE"), lines, xlabel="annotator", ylabel="share of wrong labels")


if __name__ == "__main__":
    main()
