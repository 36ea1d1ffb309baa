"""The one harness for training runs, under `demo`, `train`, `networks` and `rates`."""
