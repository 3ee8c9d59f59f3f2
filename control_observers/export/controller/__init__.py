"""An observer or a controller as C: its step with named constants, and the text around it."""
