"""The one EP loop, its rules, and the record of a run."""
