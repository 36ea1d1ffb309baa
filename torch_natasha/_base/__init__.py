"""What all the other folders share: checks, vectors, precision, shards and state."""
