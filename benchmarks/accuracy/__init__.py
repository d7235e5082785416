"""Accuracy on public recordings: the generated parts of docs/accuracy.md."""
