"""Fine-tune a pretrained encoder on four sources of labels, two of them bad.

The task is to tell lines of Python's manual from lines of its library. One source guesses its
labels and one swaps them. It trains on a learned mixture, and then on all rows pooled. The last
line printed is JSON.
"""

import argparse
import ast
import inspect
import json
import random
import time
from pydoc_data.topics import topics
from typing import Any

import transformers
from transformers import AutoModelForSequenceClassification, AutoTokenizer, Trainer

from torch_af2ba.integrations.transformers import learn_mixture

Rows = list[dict[str, Any]]


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="sentence-transformers/all-MiniLM-L6-v2")
    parser.add_argument("--folder", default="outputs/transformers")
    parser.add_argument("--steps", type=int, default=80)
    parser.add_argument("--learning-rate", type=float, default=1e-4)
    parser.add_argument("--bf16", action="store_true")
    parser.add_argument("--cpu", action="store_true")
    flags = parser.parse_args(argv)

    tokenizer = AutoTokenizer.from_pretrained(flags.model)
    sources, trusted, test = labelled_lines(tokenizer)
    args = transformers.TrainingArguments(
        flags.folder,
        max_steps=flags.steps,
        learning_rate=flags.learning_rate,
        per_device_train_batch_size=16,
        bf16=flags.bf16,
        use_cpu=flags.cpu,
        logging_steps=20,
        save_strategy="no",
    )

    def new_trainer() -> Trainer:
        transformers.set_seed(args.seed)
        model = AutoModelForSequenceClassification.from_pretrained(flags.model, num_labels=2)
        pooled: Any = [row for rows in sources.values() for row in rows]
        data: dict[str, Any] = {"train_dataset": pooled, "eval_dataset": test}
        return Trainer(model, args, processing_class=tokenizer, **data)

    trainer = new_trainer()
    mixer = learn_mixture(trainer, sources, trusted)
    learned, plain = fit(trainer), fit(new_trainer())
    print(mixer.report())
    print(json.dumps({"plain": plain, "learned": learned, "shares": mixer.shares()}))


def fit(trainer: Trainer) -> dict[str, float]:
    cpu = time.process_time()
    seconds = trainer.train().metrics["train_runtime"]
    cpu = time.process_time() - cpu
    return {"seconds": seconds, "cpu_seconds": cpu, "test_loss": trainer.evaluate()["eval_loss"]}


def labelled_lines(tokenizer: Any) -> tuple[dict[str, Rows], Rows, Rows]:
    """The sources, then trusted rows and test rows, whose labels are right."""
    chance, rows = random.Random(0), []
    prose = [line for line in "\n".join(topics.values()).splitlines() if line[:1].isalpha()]
    tree = ast.parse("\n".join(map(inspect.getsource, (argparse, ast, inspect))))
    code = [ast.unparse(n) for n in ast.walk(tree) if isinstance(n, ast.Assign | ast.Call)]
    for label, lines in enumerate([prose, code]):
        for line in chance.sample(sorted(set(lines)), 800):
            rows.append({**tokenizer(line, truncation=True, max_length=12), "label": label})
    chance.shuffle(rows)
    sources = {
        "careful": rows[:320],
        "also careful": rows[320:640],
        "guessed": [row | {"label": chance.randrange(2)} for row in rows[640:960]],
        "swapped": [row | {"label": 1 - row["label"]} for row in rows[960:1280]],
    }
    return sources, rows[1280:1344], rows[1344:]


if __name__ == "__main__":
    main()
