"""DataMixer against other ways to mix, on real sources. See docs/results/mixing.md."""
