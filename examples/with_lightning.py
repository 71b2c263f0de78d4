"""Learn the weights of two sources in Lightning. Run it again with more --epochs to resume."""

import argparse
from pathlib import Path

import lightning as L
import torch
from lightning.pytorch.callbacks import LearningRateMonitor
from lightning.pytorch.loggers import TensorBoardLogger
from torch.utils.data import DataLoader
from toy_data import datasets, network

from torch_af2ba import BilevelOptimizer, GroupWeights, TrainingLoss, ValidationLoss
from torch_af2ba.integrations.lightning import ProbeCallback


class Classifier(L.LightningModule):
    """An ordinary module with automatic optimisation, whose loss weighs the rows by source."""

    def __init__(self) -> None:
        super().__init__()
        self.model, self.mixture = network(), GroupWeights(2)
        self.loss = TrainingLoss(self.model, self.mixture)

    def training_step(self, batch: list[torch.Tensor]) -> torch.Tensor:
        loss: torch.Tensor = self.loss(batch)
        self.log("loss", loss)
        return loss

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.model.parameters(), 0.01)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--epochs", type=int, default=4)
    parser.add_argument("--devices", type=int, default=1)
    parser.add_argument("--precision", choices=["32-true", "bf16-mixed"], default="32-true")
    parser.add_argument("--folder", type=Path, default=Path("outputs/lightning"))
    args = parser.parse_args(argv)

    train, trusted = datasets()
    module, saved = Classifier(), args.folder / "last.ckpt"
    optimizer = BilevelOptimizer(
        ValidationLoss(module.model),
        module.loss,
        module.mixture.parameters(),
        upper_loader=DataLoader(trusted, 32, shuffle=True),
    )
    trainer = L.Trainer(
        callbacks=[ProbeCallback(optimizer), LearningRateMonitor()],
        max_epochs=args.epochs,
        devices=args.devices,
        precision=args.precision,
        logger=TensorBoardLogger(args.folder),
        log_every_n_steps=8,
    )
    trainer.fit(module, DataLoader(train, 32), ckpt_path=saved if saved.exists() else None)
    trainer.save_checkpoint(saved)
    trainer.print(module.mixture.shares().tolist())


if __name__ == "__main__":
    main()
