"""Any model, unmodified. With x held still, z must train exactly as in a plain loop."""

import copy
import random
import weakref

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils.checkpoint import checkpoint

from tests.supervised import TrainLoss, batches, bilevel, mlp, tensors_in
from torch_af2ba import BilevelOptimizer, Status


class Through(nn.Module):
    """A layer made of parts and a function of them."""

    def __init__(self, function, *parts):
        super().__init__()
        self.function, self.parts = function, nn.ModuleList(parts)

    def forward(self, inputs):
        return self.function(inputs, *self.parts)


def tied():
    first, second = nn.Linear(8, 8), nn.Linear(8, 8)
    second.weight = first.weight
    return mlp(first, nn.Tanh(), second)


def attention(inputs, project):
    heads = project(inputs).view(-1, 1, 3, 8)
    with sdpa_kernel([SDPBackend.FLASH_ATTENTION, SDPBackend.EFFICIENT_ATTENTION]):
        return F.scaled_dot_product_attention(heads, heads, heads, is_causal=True)[:, 0, -1]


def checkpointed(reentrant):
    block = nn.Sequential(nn.Linear(8, 8), nn.Dropout(0.2), nn.Tanh())
    return mlp(
        Through(lambda inputs, part: checkpoint(part, inputs, use_reentrant=reentrant), block)
    )


class RunningMean(nn.Module):
    """A large buffer written through .data, and a small one that is replaced."""

    def __init__(self):
        super().__init__()
        self.register_buffer("large", torch.zeros(5000, 8))
        self.register_buffer("small", torch.zeros(8))

    def forward(self, inputs):
        self.large.data.lerp_(inputs.detach().mean(0), 0.1)
        self.small = 0.9 * self.small + 0.1 * inputs.detach().mean(0)
        return inputs - self.large[0] - self.small


def other_draws(inputs):
    return inputs * (random.random() + np.random.rand())


def last_output(inputs, lstm):
    return lstm(inputs.view(-1, 2, 4))[0][:, -1]


def look_up(inputs, table):
    return table((inputs[:, 0] * 2 + 5).long().clamp(0, 9))


MODELS = {
    "batch norm": lambda: mlp(nn.BatchNorm1d(8)),
    "dropout": lambda: mlp(nn.Dropout(0.3)),
    "python and numpy draws": lambda: mlp(Through(other_draws)),
    "frozen": lambda: mlp(nn.Linear(8, 8).requires_grad_(False)),
    "unused": lambda: mlp(Through(lambda inputs, _: inputs, nn.Linear(3, 3))),
    "tied": tied,
    "lstm": lambda: mlp(Through(last_output, nn.LSTM(4, 8, batch_first=True))),
    "sparse embedding": lambda: nn.Sequential(
        Through(look_up, nn.Embedding(10, 4, sparse=True)), mlp()
    ),
    "weight norm": lambda: mlp(nn.utils.parametrizations.weight_norm(nn.Linear(8, 8))),
    "spectral norm": lambda: mlp(nn.utils.parametrizations.spectral_norm(nn.Linear(8, 8))),
    "fused attention": lambda: mlp(Through(attention, nn.Linear(8, 24))),
    "checkpointing": lambda: checkpointed(False),
    "reentrant checkpointing": lambda: checkpointed(True),
    "custom buffers": lambda: mlp(RunningMean()),
}


def reseed():
    torch.manual_seed(1), random.seed(1), np.random.seed(1)


def assert_trains_as_plain(model, make_batch, steps=5, wrap=lambda model: model):
    def sgd(params):
        return torch.optim.SGD(params, 0.05)

    plain = TrainLoss(copy.deepcopy(model))
    plain_optimizer = sgd(plain.model.parameters())
    reseed()
    for step in range(steps):
        plain_optimizer.zero_grad()
        plain(make_batch(step)["lower_batch"]).backward()
        plain_optimizer.step()
    optimizer, lower = bilevel(wrap(model), inner=sgd, lr=0.0)
    reseed()
    for step in range(steps):
        optimizer.step(**make_batch(step))
    torch.testing.assert_close(model.state_dict(), plain.model.state_dict())
    assert lower.mix.grad.abs().sum() > 0
    return optimizer


@pytest.mark.parametrize("name", MODELS)
def test_z_and_its_buffers_match_a_plain_loop(name, device):
    assert_trains_as_plain(MODELS[name]().to(device), lambda step: batches(step, device))


@pytest.mark.parametrize("name", MODELS)
def test_the_default_finds_the_bad_source(name):
    optimizer, lower = bilevel(MODELS[name]())
    for step in range(60):
        optimizer.step(**batches(step))
    assert lower.mix[0] > lower.mix[1] + 1


@pytest.mark.parametrize("name", MODELS)
def test_full_batch_finds_the_bad_source(name):
    # A network learns a few dozen rows by heart, and rounding then picks its minimum.
    optimizer, lower = bilevel(MODELS[name](), fixed=batches(0, rows=1024))
    # At equal weights the sources cancel, and a deep model decays to zero, a saddle.
    lower.mix.data[0], lower.decay = 1.0, 0.003
    reports = [optimizer.step() for _ in range(10)]
    assert lower.mix[0] > lower.mix[1] + 2
    steps = sum(report.z_steps + report.y_steps for report in reports)
    # Spectral norm hides its power iteration from autograd, so its gradient misleads a search.
    assert sum(r.lower_calls for r in reports) < 40 + (4 if "spectral" in name else 1.5) * steps


@pytest.mark.parametrize("name", ["dropout", "python and numpy draws", "checkpointing"])
@pytest.mark.parametrize("with_batches", [True, False])
def test_both_copies_get_the_same_draws(name, with_batches):
    """With a flat upper loss y equals z, so any hypergradient would come from unequal draws."""
    model, batch = MODELS[name](), batches(0)
    lower = TrainLoss(model, batch["lower_batch"], decay=0.1)
    optimizer = BilevelOptimizer(
        lambda *_: 0 * model(batch["upper_batch"][0]).sum(), lower, [lower.mix], sigma=0.1
    )
    for _ in range(3):
        assert optimizer.step(**batch if with_batches else {}).hypergradient_norm < 1e-5


def test_full_batch_draws_change_from_step_to_step():
    seen = []
    model = mlp(Through(lambda t: (seen.append(random.random()), t)[1]))
    optimizer, _ = bilevel(model, fixed=batches(0))
    for step in range(1, 4):
        assert optimizer.step().status is Status.RUNNING
        assert len(set(seen)) == step


def test_full_batch_statistics_get_one_update_a_step_from_the_training_rows():
    model, batch = mlp(nn.BatchNorm1d(8)), batches(0)
    optimizer, _ = bilevel(model, fixed=batch)
    for step in range(1, 4):
        before = model[1].running_mean.clone()
        optimizer.step()
        expected = before.lerp(model[0](batch["lower_batch"][0]).mean(0), 0.1)
        torch.testing.assert_close(model[1].running_mean, expected)
        assert model[1].num_batches_tracked == step
    optimizer.hypergradient()
    assert model[1].num_batches_tracked == 3


def test_a_compiled_model_compiles_once():
    graphs = []

    def backend(graph, inputs):
        graphs.append(graph)
        return torch._dynamo.lookup_backend("aot_eager")(graph, inputs)

    model = mlp(nn.BatchNorm1d(8))
    assert_trains_as_plain(model, batches, wrap=lambda model: torch.compile(model, backend=backend))
    assert len(graphs) == 1


def test_resnet_18():
    models = pytest.importorskip("torchvision.models")
    pattern = torch.randn(4, 3 * 32 * 32)

    def images(step):
        return batches(step, rows=4, encode=lambda t: (t @ pattern).view(-1, 3, 32, 32))

    assert_trains_as_plain(models.resnet18(num_classes=2), images, steps=3)


def test_a_hugging_face_model_whose_frozen_weights_are_never_copied():
    transformers = pytest.importorskip("transformers")
    config = transformers.DistilBertConfig(
        vocab_size=5000, dim=16, n_layers=2, n_heads=2, hidden_dim=32
    )
    bert = transformers.DistilBertForSequenceClassification(config).requires_grad_(False)
    bert.classifier.requires_grad_()
    bert.distilbert.transformer.layer[1].attention.requires_grad_()
    model = Through(lambda ids, bert: bert(input_ids=ids).logits, bert)
    table = bert.get_input_embeddings().weight
    version = table._version
    optimizer = assert_trains_as_plain(
        model, lambda step: batches(step, encode=lambda t: (t * 3 + 20).long())
    )
    trainable = sum(p.numel() for p in model.parameters() if p.requires_grad)
    assert sum(t.numel() for t in tensors_in(optimizer.state_dict())) < 1.1 * trainable
    assert table._version == version


@pytest.mark.parametrize("with_batches", [True, False])
def test_one_graph_is_alive_at_a_time(with_batches):
    activations = []

    def record(inputs):
        assert all(earlier() is None for earlier in activations)
        saved_for_backward = inputs.exp()
        activations.append(weakref.ref(saved_for_backward))
        return saved_for_backward * inputs

    optimizer, _ = bilevel(mlp(Through(record)), fixed=batches(0))
    optimizer.step(**batches(0) if with_batches else {})
    assert len(activations) >= 3
