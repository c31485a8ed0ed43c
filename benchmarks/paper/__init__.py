"""The paper's experiment, for docs/paper.md."""
