"""Learn a mixture with a sharded model, resuming from the last checkpoint on any number of ranks.

torchrun --nproc-per-node 2 examples/with_fsdp.py
"""

import argparse
import os
import time
from datetime import timedelta
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from toy_data import datasets, network

from torch_af2ba import BilevelOptimizer, GroupWeights, TrainingLoss, ValidationLoss


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--folder", type=Path, default=Path("outputs/fsdp"))
    args = parser.parse_args()

    device = torch.device("cpu")
    if torch.cuda.is_available():
        torch.cuda.set_device(device := torch.device("cuda", int(os.environ["LOCAL_RANK"])))
    backend = dist.get_default_backend_for_device(device)
    dist.init_process_group(backend, timeout=timedelta(seconds=60))
    rank, ranks = dist.get_rank(), dist.get_world_size()

    model, mixture = network().to(device), GroupWeights(2).to(device)
    mesh = init_device_mesh(device.type, (ranks,))
    for part in (model[0], model[2], model):
        fully_shard(part, mesh=mesh)
    lower = TrainingLoss(model, mixture)
    adamw = torch.optim.AdamW(model.parameters(), 3e-3)
    # With inner=, the optimizer's checkpoint holds AdamW's moments too.
    optimizer = BilevelOptimizer(ValidationLoss(model), lower, mixture, inner=adamw)

    def state() -> dict[str, Any]:
        return {"lower": lower.state_dict(), "optimizer": optimizer.state_dict()}

    # A checkpoint's .metadata is written last, so one that has it is whole.
    done = max((int(path.parent.name) for path in args.folder.glob("*/.metadata")), default=0)
    if done:
        dcp.load(saved := state(), checkpoint_id=args.folder / str(done))
        lower.load_state_dict(saved["lower"])
        optimizer.load_state_dict(saved["optimizer"])

    train, trusted = datasets()
    for step in range(done + 1, args.steps + 1):
        rows = torch.arange(32 * step, 32 * (step + 1))[rank::ranks]
        batch = [column.to(device) for column in train[rows % len(train)]]
        judged = [column.to(device) for column in trusted[rows % len(trusted)]]
        optimizer.probe(batch, upper_batch=judged)
        adamw.zero_grad()
        lower(batch).backward()
        adamw.step()
        if step % 20 == 0:
            dcp.save(state(), checkpoint_id=args.folder / str(step))
    if rank == 0:
        print(mixture.shares().tolist())
    dist.barrier()
    dist.destroy_process_group()
    time.sleep(0.5)  # Gloo aborts if Python exits while its threads still hold tensors.


if __name__ == "__main__":
    main()
