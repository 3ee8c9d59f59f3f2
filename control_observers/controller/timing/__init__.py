"""A controller's time: sampling a continuous design, and compensating a dead time."""
