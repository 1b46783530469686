"""The studies that Python and the command line share: `simulate`, `sweep`, `size`, `forecast` and `train`."""
