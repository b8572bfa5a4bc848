"""Speed, memory and accuracy of qpjax, beside its peers and the paper. Run `python -m benchmarks --help`."""
