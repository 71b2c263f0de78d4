"""A very small run of instruction tuning: a pretrained causal model, through SFTTrainer."""

from __future__ import annotations

import tempfile
import time
from pathlib import Path
from typing import Any

import datasets
import pandas as pd
import torch
import transformers
from trl import SFTConfig, SFTTrainer

from benchmarks.mixing.methods import shares_by_counts
from torch_af2ba.integrations.transformers import learn_mixture

# The first guess was designed on the first target, with another seed. The others are held back.
TARGETS = (
    "task565_circa_answer_generation",
    "task591_sciq_answer_generation",
    "task1293_kilt_tasks_hotpotqa_question_answering",
)
# The column whose tokens each fitted rival counts.
_COUNTED = {"fitted": "input_ids", "fitted to completions": "labels"}
METHODS = ("pooling", *_COUNTED, "mixer")
MODEL, STEPS, BATCH = "distilbert/distilgpt2", 40, 8
_SOURCE_ROWS, _TRUSTED_ROWS, _TEST_ROWS, _MOST_WORDS = 200, 32, 96, 20
_LR, _TUNING_RATE, _TUNING_EPOCHS = 3e-4, 0.3, 1


def load(folder: Path, target: str, seed: int, tokenizer: Any) -> tuple[dict[str, Any], Any, Any]:
    """The sources, the trusted rows and the test rows. A task's name stands for its instruction."""
    table = pd.read_csv(folder / "superni/examples.csv.gz", keep_default_na=False)
    words = (table["input"] + " " + table["output"]).str.split().str.len()
    table = table[words <= _MOST_WORDS].sample(frac=1, random_state=seed)
    names = table["source"].str.partition("_")[2].str.replace("_", " ")
    table["prompt"], table["completion"] = names + ": " + table["input"] + "\n", table["output"]
    own = table[table["source"] == target].drop_duplicates("input")[: _TRUSTED_ROWS + _TEST_ROWS]
    # Some inputs occur in several tasks, and no source may hold one of the target's.
    others = table[(table["source"] != target) & ~table["input"].isin(own["input"])]

    def rows(part: pd.DataFrame) -> Any:
        """The trainer could tokenise them, but would hash the tokenizer anew for each source."""
        prompts, answers = (
            tokenizer(list(part[side]))["input_ids"] for side in ("prompt", "completion")
        )
        pairs = [(p, [*a, tokenizer.eos_token_id]) for p, a in zip(prompts, answers, strict=True)]
        labels = [[-100] * len(p) + a for p, a in pairs]
        return datasets.Dataset.from_dict(
            {"input_ids": [p + a for p, a in pairs], "labels": labels}
        )

    groups = others.groupby("source")
    sources = {str(n): rows(part[:_SOURCE_ROWS]) for n, part in groups if len(part) >= _SOURCE_ROWS}
    return sources, rows(own[:_TRUSTED_ROWS]), rows(own[_TRUSTED_ROWS:])


def run(folder: Path, target: str, method: str, seed: int, device: torch.device) -> dict[str, Any]:
    """Train the last two blocks on the mixture, and then on the trusted rows."""
    datasets.disable_progress_bars()
    tokenizer = transformers.AutoTokenizer.from_pretrained(MODEL)
    sources, trusted, test = load(folder, target, seed, tokenizer)
    model: Any = transformers.AutoModelForCausalLM.from_pretrained(MODEL, use_cache=False)
    model.requires_grad_(False).transformer.h[-2:].requires_grad_(True)

    def counts(rows: Any) -> torch.Tensor:
        ids = torch.tensor([i for row in rows[_COUNTED[method]][:] for i in row])
        return ids[ids >= 0].bincount(minlength=len(tokenizer))

    options: dict[str, Any] = {} if method == "mixer" else {"overhead": 0}
    if method in _COUNTED:
        table = torch.stack([counts(rows) for rows in sources.values()])
        options["initial"] = (shares_by_counts(table, counts(trusted)) / table.sum(1)).tolist()

    with tempfile.TemporaryDirectory() as output:

        def trainer(**settings: Any) -> Any:
            config = SFTConfig(
                output,
                per_device_train_batch_size=BATCH,
                gradient_checkpointing=False,
                bf16=device.type == "cuda",  # Many CPUs only emulate it, and very slowly.
                use_cpu=device.type == "cpu",
                save_strategy="no",
                disable_tqdm=True,
                seed=seed,
                **settings,
            )
            made = SFTTrainer(
                model, config, train_dataset=trusted, eval_dataset=test, processing_class=tokenizer
            )
            made.remove_callback(transformers.PrinterCallback)
            return made

        first = trainer(max_steps=STEPS, learning_rate=_LR)
        mixer = learn_mixture(first, sources, trusted, **options)
        started = time.process_time()
        first.train()
        seconds = time.process_time() - started
        second = trainer(num_train_epochs=_TUNING_EPOCHS, learning_rate=_TUNING_RATE * _LR)
        second.train()
        loss = second.evaluate()["eval_loss"]
    lines = sorted(mixer.report().sources.values(), key=lambda line: -line.mean)
    largest = {line.name: line.mean for line in lines[:3]}
    return {"test_loss": loss, "seconds": seconds, "sources": len(sources), "largest": largest}
