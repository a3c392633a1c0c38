"""An in-memory network and disks, on which whole components run under trio."""
