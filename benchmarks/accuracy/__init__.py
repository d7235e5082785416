"""Accuracy on public recordings: the generated parts of docs/methods/accuracy.md."""
