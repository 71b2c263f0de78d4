"""Learn a weight for each of sixteen auxiliary losses, for a classifier that has few labels.

Twelve ask the predictions on unlabelled images to agree with a cheap yes-or-no tag, and half of the
tags do not mean what they are thought to. Four ask for the right label on an altered image. The
rivals are equal weights and uncertainty weighting.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import support
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torch_af2ba import BilevelOptimizer, ValidationLoss

VIEWS: dict[str, Callable[[Tensor], Tensor]] = {
    "noise": lambda x: x + 0.3 * torch.randn_like(x),
    "mirror": lambda x: x.flip(3),
    "turn": lambda x: x.rot90(1, (2, 3)),
    "invert": lambda x: 1 - x,
}
NAMES = [*VIEWS, *(f"{kind} {number}" for kind in ("tag", "wrong") for number in range(1, 7))]
Batch = tuple[Sequence[Tensor], Sequence[Tensor]]


class Losses(nn.Module):
    """The main loss, and then the auxiliary ones, as one vector. Put your own here."""

    def __init__(self, model: nn.Module, meanings: Tensor) -> None:
        super().__init__()
        self.model, self.meanings = model, meanings

    def forward(self, batch: Batch) -> Tensor:
        (inputs, labels), (unlabelled, tags) = batch
        views = [inputs, *(view(inputs) for view in VIEWS.values())]
        *logits, guesses = self.model(torch.cat([*views, unlabelled])).split(
            [len(part) for part in (*views, unlabelled)]
        )
        ruled_out = self.meanings != tags[:, None]  # by row, class and tag
        allowed = guesses.log_softmax(1)[..., None].masked_fill(ruled_out, -torch.inf)
        labelled = torch.stack([F.cross_entropy(part, labels) for part in logits])
        return torch.cat([labelled, -allowed.logsumexp(1).mean(0)])


class Weighted(nn.Module):
    """The main loss, plus each auxiliary loss times a weight that begins at `start`."""

    def __init__(self, losses: Losses, start: float | Tensor) -> None:
        super().__init__()
        self.losses, self.start = losses, start
        self.logits = nn.Parameter(torch.zeros(len(NAMES)))

    def weights(self) -> Tensor:
        # Bounded, or the helpful ones grow without end and drown the main loss.
        return 2 * self.start * self.logits.sigmoid()

    def forward(self, batch: Batch) -> Tensor:
        losses = self.losses(batch)
        return losses[0] + self.weights() @ losses[1:]


class UncertaintyWeighted(nn.Module):
    """Each loss is divided by a variance, which is trained with the model."""

    def __init__(self, losses: Losses) -> None:
        super().__init__()
        self.losses, self.exponents = losses, nn.Parameter(torch.zeros(1 + len(NAMES)))

    def forward(self, batch: Batch) -> Tensor:
        log_variances = 10 * self.exponents  # or they lag, at the model's learning rate
        return (self.losses(batch) / log_variances.exp() + log_variances / 2).sum()


def main() -> None:
    args = support.start(support.flags(__doc__, images=True))
    data = support.images(args)
    rows, checked, steps = (50, 50, 450) if args.quick else (300, 300, 900)
    both = [column[: rows + checked].to(args.device) for column in data[:2]]
    train, trusted = [column[:rows] for column in both], [column[rows:] for column in both]
    test = data.test_inputs.to(args.device), data.test_labels.to(args.device)

    # A tag says which half of the classes an image is in. The last six follow other halves.
    halves = torch.rand(len(data.class_names), 18).argsort(0) % 2 == 0
    meanings, actual = halves[:, :12].to(args.device), torch.cat([halves[:, :6], halves[:, 12:]], 1)
    tagged = data.train_inputs[rows + checked :], actual[data.train_labels[rows + checked :]]

    def stream(labelled: Sequence[Tensor]) -> Iterator[Batch]:
        return zip(
            support.batches(labelled, 16, args), support.batches(tagged, 64, args), strict=True
        )

    model = support.small_mlp(data, args)
    lower = Weighted(Losses(model, meanings), 1.0).to(args.device)
    adam = support.adam(model.parameters(), steps)
    optimizer = BilevelOptimizer(
        ValidationLoss(model),
        lower,
        [lower.logits],
        inner=adam,
        upper_loader=support.batches(trusted, 128, args),
        overhead=1,  # Sixteen weights need more probes than a short run has by default.
    )
    training = stream(train)
    for _ in support.steps(2 * steps // 3, "learned"):
        optimizer.probe(batch := next(training))
        adam.zero_grad()
        lower(batch).backward()
        adam.step()
    optimizer.refit(steps // 3, lower_loader=stream(both), upper_weight=0.1)

    def plain(weight: float | Tensor | None, labelled: Sequence[Tensor]) -> nn.Module:
        """Train with fixed weights, or with uncertainty weighting if there are none."""
        losses = Losses(support.small_mlp(data, args), meanings)
        loss: nn.Module = UncertaintyWeighted(losses)
        if weight is not None:
            loss = Weighted(losses, weight)
            loss.logits.requires_grad_(False)
        support.fit(loss.to(args.device), stream(labelled), steps)
        return losses.model

    def result(name: str, net: nn.Module) -> dict[str, Any]:
        return {"name": name, **support.score(net, *test)}

    # The trusted rows choose the size of the equal weights, and the better rival.
    tried = {
        w: support.score(plain(w, train), *trusted)["test_loss"] for w in (0.01, 0.1, 1.0, None)
    }
    equal = min((w for w in tried if w), key=tried.__getitem__)
    right = torch.tensor([name.startswith("tag") for name in NAMES], device=args.device)
    weights = dict(zip(NAMES, lower.weights().tolist(), strict=True))
    results = {
        "baseline": result("main loss alone", plain(0.0, both)),
        "equal": result(f"equal weights of {equal}", plain(equal, both)),
        "uncertainty": result("uncertainty weighting", plain(None, both)),
        "learned": result("learned weights", model) | {"weights": weights},
        "ideal": result("the right tags alone", plain(right.float(), both)),
    }
    results["rival"] = results["equal" if tried[equal] < tried[None] else "uncertainty"]
    support.report(args, results)
    names = [name.replace(" ", "\n") for name in NAMES]
    support.plot(args, names, {"learned": lower.weights()}, ylabel="weight")


if __name__ == "__main__":
    main()
