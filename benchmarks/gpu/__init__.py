"""What is measured on a GPU, in the Python that is there and with no network."""
