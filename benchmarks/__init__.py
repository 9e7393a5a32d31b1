"""Speed and memory, each against a peer in the same run. Start them with `make bench`."""
