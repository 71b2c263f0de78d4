"""The word with which a checker says that the given label is right. It may also be a class."""

from typing import Any

from torch_af2ba.cli.cells import as_text, tidy, value_key
from torch_af2ba.cli.errors import InputError
from torch_af2ba.cli.linking import cell_key
from torch_af2ba.cli.table import Column

CHECKED_LABEL = "checked_label"
OK, TICKS = "ok", {"✓", "✔"}


class Agreement:
    """`word` is ok, or the first substitute that is not among the classes in `label`."""

    def __init__(self, label: Column) -> None:
        texts = set(map(tidy, label.distinct()[0]))
        classes = set(map(value_key, texts))
        words = OK, "same", "agreed", "as given"
        self.word = next((word for word in words if word not in classes), "✓")
        self._words = {self.word, *TICKS} - classes
        self._spellings_of_ok = {text for text in texts if value_key(text) == OK}

    def resolve(self, checked: Column, given: list[Any]) -> list[Any]:
        """The checked labels, with the given label wherever the checker agreed."""
        pairs = list(zip(checked.values(), given, strict=True))
        agreeing = self._agreeing_oks(checked.name, pairs) if self._spellings_of_ok else set()
        return [
            old if value_key(new) in self._words or tidy(new) in agreeing else new
            for new, old in pairs
        ]

    def _agreeing_oks(self, name: str, pairs: list[tuple[Any, Any]]) -> set[str]:
        """Where ok is a class: the spellings of it that the checker used to agree."""
        others = [(new, old) for new, old in pairs if as_text(old) and value_key(old) != OK]
        spellings = {tidy(new) for new, _ in others if value_key(new) == OK}
        has_other_way = any(
            value_key(new) in self._words or cell_key(new) == cell_key(old) for new, old in others
        )
        unlike_class = spellings - self._spellings_of_ok
        is_mixed = bool(unlike_class) and unlike_class != spellings
        if not spellings or (has_other_way and not (is_mixed and name == CHECKED_LABEL)):
            return set()
        if is_mixed and not has_other_way:
            return unlike_class
        raise InputError(
            f"ok is one of the classes, so in the column {name!r} it could mean that class or "
            f"that the given label is right; write {self.word} where the given label is right"
        )
