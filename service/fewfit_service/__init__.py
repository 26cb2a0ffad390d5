"""The fewfit service, its client and its command line."""
