"""Speed, memory and error beside the peers. Run with ``make bench``."""
