"""The back end that merges stages."""
