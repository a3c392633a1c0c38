"""Machines that several protocols share: the detector and the two kinds of log."""
