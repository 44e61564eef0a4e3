"""Sharing a process with the user: its threads, forks, interrupts and terminal."""
