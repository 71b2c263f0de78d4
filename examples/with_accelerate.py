"""Learn a mixture of sources with Accelerate. Run it again with more --epochs to resume.

For several devices: accelerate launch --num_processes 2 examples/with_accelerate.py
"""

import argparse
from pathlib import Path

import torch
from accelerate import Accelerator
from torch.utils.data import DataLoader
from toy_data import datasets, network

from torch_af2ba import BilevelOptimizer, GroupWeights, TrainingLoss, ValidationLoss


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--epochs", type=int, default=4)
    parser.add_argument("--precision", choices=["no", "bf16", "fp16"], default="no")
    parser.add_argument("--folder", type=Path, default=Path("outputs/accelerate"))
    args = parser.parse_args(argv)

    accelerator = Accelerator(
        mixed_precision=args.precision, log_with="tensorboard", project_dir=args.folder
    )
    accelerator.init_trackers("logs")
    model, mixture = network(), GroupWeights(2).to(accelerator.device)
    loaders = [DataLoader(rows, 32) for rows in datasets()]
    adamw = torch.optim.AdamW(model.parameters(), 3e-3)
    model, adamw, train, trusted = accelerator.prepare(model, adamw, *loaders)
    scheduler = torch.optim.lr_scheduler.ExponentialLR(adamw, 0.8)

    # Build the losses on the prepared model, and leave this optimizer unprepared.
    lower = TrainingLoss(model, mixture)
    optimizer = BilevelOptimizer(ValidationLoss(model), lower, mixture, upper_loader=trusted)
    accelerator.register_for_checkpointing(optimizer, mixture, scheduler)
    if (saved := args.folder / "state").exists():
        accelerator.load_state(saved)

    for _ in range(scheduler.last_epoch, args.epochs):
        for batch in train:
            if report := optimizer.probe(batch):
                accelerator.log(report.scalars("bilevel/"), report.step)
            adamw.zero_grad()
            accelerator.backward(lower(batch))
            adamw.step()
        scheduler.step()
        accelerator.save_state(saved)
    accelerator.print(mixture.shares().tolist())
    accelerator.end_training()


if __name__ == "__main__":
    main()
