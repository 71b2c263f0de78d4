"""The probe, which learns beside a training loop, and the plain step that `step` adds to it."""
