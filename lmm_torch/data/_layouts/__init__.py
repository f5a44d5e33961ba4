"""One dataset class for each way of laying out labelled pictures."""
