"""Speed and memory, measured beside peers. Run them with ``scripts/bench``."""
