"""What the commands share: reports, timing, and the peers behind one interface."""
